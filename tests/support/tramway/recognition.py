def recognises(request):
    return request.path is not None and request.path.suffix == ".tram"
