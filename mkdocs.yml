# Run `make docs`, which prepares both folders under build/.
site_name: aloha-env
docs_dir: build/manual
site_dir: build/site
theme: { name: readthedocs, highlightjs: false }
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/typed]
          options: { show_root_heading: true, show_source: false, heading_level: 2, docstring_options: { warnings: false } }
nav:
  - README.md
  - docs/tutorial.md
  - Use:
      - docs/environment.md
      - docs/scenarios.md
      - docs/shared.md
      - docs/sensing.md
      - docs/channels.md
      - docs/logs.md
      - docs/policies.md
      - docs/protocols.md
      - docs/settings.md
      - docs/evaluation.md
  - Learn:
      - docs/learners.md
      - docs/jax.md
      - docs/wrappers.md
      - docs/training.md
      - docs/evolution.md
      - docs/sweeps.md
  - Compare:
      - docs/leaderboard.md
      - docs/standings/leaderboard.md
      - docs/paper.md
      - docs/packets.md
      - docs/unknown.md
      - docs/bounds.md
  - Reference:
      - docs/model.md
      - docs/files.md
      - docs/api.md
      - docs/speed.md
      - docs/contributing.md
      - CHANGELOG.md
