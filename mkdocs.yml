site_name: tdjax
site_description: Linear temporal-difference learning in JAX
use_directory_urls: false # So that the built site opens from the disk.

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]

exclude_docs: "*.py"

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            # griffe does not see that the fields of an Equinox module are its arguments.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            extensions: [docs/fence_doctests.py]
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Getting started: index.md
  - Learners and problems:
      - choosing.md
      - learners.md
      - own-learners.md
      - problems.md
      - simulators.md
      - control.md
      - agents.md
      - online.md
      - building-blocks.md
  - Experiments:
      - sweeps.md
      - records.md
      - comparing.md
      - plots.md
      - command.md
      - scale.md
  - Your own data:
      - data.md
      - tables.md
      - evaluate.md
      - sepsis.md
  - The three papers:
      - Off-policy traces: survey.md
      - Variance of the return: variance.md
      - Average reward: average-reward.md
  - More studies:
      - The least tuning: tuning.md
      - Off-policy variants and Collision: variants.md
      - The Rooms study: rooms.md
      - The textbook: textbook.md
  - Reference:
      - reference/running.md
      - reference/learners.md
      - reference/problems.md
      - reference/data.md
      - formats.md
  - Inside:
      - performance.md
      - architecture.md
