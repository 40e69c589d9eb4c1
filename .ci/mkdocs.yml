site_name: covjax
docs_dir: ../docs
site_dir: ../site
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
nav:
  - Start: [index.md, tutorial.md, gallery.md]
  - State a model: [study-file.md, strata.md, events.md, sbml.md]
  - Study it: [analysis.md, data.md, fitting.md, forecasting.md, control.md, sweeps.md, stochastic.md, report.md, scaling.md]
  - Methods and evidence: [checks.md, benchmarks.md, papers.md]
  - Reference: [commands.md, python.md, reference.md, contributing.md]
