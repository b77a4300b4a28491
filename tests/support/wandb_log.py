"""Read an offline W&B run. The client has no reader for it: it is a LevelDB log of protobuf records."""

import struct

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7
FULL, LAST = 1, 4


def read_records(folder):
    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    data, position, parts, records = path.read_bytes(), HEADER, [], []
    while position + HEADER <= len(data):
        if -position % BLOCK in range(1, HEADER):
            position += -position % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        parts.append(data[position + HEADER : position + HEADER + length])
        position += HEADER + length
        if kind in (FULL, LAST):
            records.append(Record.FromString(b"".join(parts)))
            parts = []
    return records


def of_kind(records, kind):
    return [getattr(record, kind) for record in records if record.WhichOneof("record_type") == kind]
