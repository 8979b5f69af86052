# The hooks use the tools that `make hooks` installs, so they always agree with `make lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi, jupyter, markdown]
      - id: import-layers
        name: imports point one way
        entry: .venv/bin/lint-imports
        language: system
        files: ^tdjax/
        pass_filenames: false
