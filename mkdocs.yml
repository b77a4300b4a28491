site_name: marl_rail
strict: true
use_directory_urls: false  # so that the site also opens from a folder
hooks: [docs/site_hooks.py]
exclude_docs: |
  site_hooks.py
  __pycache__/
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            {show_root_heading: true, show_root_full_path: false, show_source: false, merge_init_into_class: true, separate_signature: true}
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
not_in_nav: source/
nav:
  - index.md
  - Learn: [tutorial.md, planning.md, from_flatland.md, words.md]
  - Railways: [environments.md, simulator.md, railways.md, stations.md, flatland.md, circuits.md]
  - Timetables: [tables.md, gtfs.md, rescheduling.md]
  - Learning and planning: [observations.md, policies.md, learners.md, flatland_learning.md, plugins.md]
  - Running: [commands.md, experiments.md, report.md, files.md, ray.md]
  - Python: [api.md, reference.md]
  - Measurements: [results.md, speed.md, study.md, published.md]
  - development.md
