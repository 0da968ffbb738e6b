# Run `make docs`, which prepares both folders under build/.
site_name: aloha-env
docs_dir: build/manual
site_dir: build/site
theme: { name: readthedocs, highlightjs: false }
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
not_in_nav: examples/README.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/typed]
          options: { show_root_heading: true, show_source: false, heading_level: 2, docstring_options: { warnings: false } }
nav:
  - Getting started:
      - README.md
      - docs/tutorial.md
      - docs/glossary.md
      - docs/environment.md
  - How to describe a network:
      - docs/scenarios.md
      - docs/shared.md
      - docs/sensing.md
      - docs/families.md
      - docs/channels.md
      - docs/extending.md
  - How to make a policy:
      - docs/policies.md
      - docs/protocols.md
      - docs/evolution.md
      - docs/training.md
      - docs/learners.md
      - docs/features.md
      - docs/wrappers.md
  - How to judge it:
      - docs/evaluation.md
      - docs/analysis.md
      - docs/leaderboard.md
      - docs/device.md
  - Suites and results:
      - docs/standings/leaderboard.md
      - docs/paper.md
      - docs/packets.md
      - docs/unknown.md
      - docs/dynamic.md
      - docs/bounds.md
  - Reference:
      - docs/model.md
      - docs/settings.md
      - docs/files.md
      - docs/api.md
      - docs/speed.md
      - docs/contributing.md
      - CHANGELOG.md
