# The hooks run the tools of the active environment: pip install -e '.[test,lint]'
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types: [python]
      - id: generate
        name: write the signatures and the reference
        entry: python jobs/generate.py
        language: system
        files: ^(microagg_dist/(settings/|commands/|errors\.py|notices\.py)|jobs/generate\.py)
        pass_filenames: false
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(microagg_dist|jobs)/.*\.py$
        pass_filenames: false
