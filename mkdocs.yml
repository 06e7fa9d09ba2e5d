# The manual as a site. `make docs` builds it in build/site; `mkdocs serve` also serves its search.
site_name: kriglet
site_dir: build/site
use_directory_urls: false  # so that links also work from the file system

theme:
  name: readthedocs
  highlightjs: false  # it would load from another host; Pygments colours the code instead
  navigation_depth: 3
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true, guess_lang: false}
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/templates
      handlers:
        python:
          paths: [.types]  # the package's folders under its own name; see the Makefile
          options:
            allow_inspection: false
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # a class also takes its aliases and its bases' keywords
            heading_level: 3
            inherited_members: true
            line_length: 110
            members: false  # api.md lists those that are public
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - index.md
  - Guides:
      - guides/map.md
      - guides/calibration.md
      - guides/home-assistant.md
      - guides/forecast.md
      - guides/tag.md
      - guides/convert.md
  - Models:
      - reference/input.md
      - reference/regression.md
      - reference/drift.md
      - reference/forecasts.md
      - reference/tracks.md
      - reference/flows.md
      - reference/potentials.md
      - reference/convert.md
      - reference/outliers.md
      - reference/evaluate.md
  - Nodes:
      - reference/export.md
      - reference/boards.md
      - reference/esphome.md
      - reference/verify.md
      - reference/troubleshooting.md
      - reference/unproven.md
  - General:
      - reference/python.md
      - reference/api.md
      - reference/security.md
      - reference/upgrading.md
      - reference/terms.md
  - Methods:
      - methods/regression.md
      - methods/outliers.md
      - methods/drift.md
      - methods/forecasts.md
      - methods/counts.md
      - methods/spacetime.md
      - methods/tracks.md
      - methods/flows.md
      - methods/potentials.md
      - methods/export.md
  - Benchmarks:
      - benchmarks/regression.md
      - benchmarks/calibration.md
      - benchmarks/forecasts.md
      - benchmarks/tracks.md
      - benchmarks/flows.md
      - benchmarks/convert.md
      - benchmarks/device.md
      - benchmarks/verify.md
  - Internals:
      - internals/formats.md
      - internals/blob.md
      - internals/regressors.md
      - internals/forecasters.md
      - internals/movement.md
      - internals/protocol.md
      - development.md
