# The hook is the project's own command, so a commit meets the same tools and settings as CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: python run.py lint
        language: system
        types_or: [python, jupyter]
        pass_filenames: false
