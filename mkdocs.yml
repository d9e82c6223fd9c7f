site_name: microagg-dist
site_description: Optimal microaggregation for data of any size
theme:
  name: readthedocs
  highlightjs: false
hooks:
  - jobs/mkdocs_hook.py
validation:
  omitted_files: info
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Getting to a release:
      - tutorial.md
      - inspect.md
      - protection.md
      - options.md
      - joint.md
      - recipes.md
      - approval.md
      - report.md
      - verify.md
      - export.md
  - Input:
      - input.md
      - csv.md
      - formats.md
      - tables.md
  - Running:
      - schedule.md
      - operations.md
      - clusters.md
      - storage.md
      - performance.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/codes.md
      - reference/release.md
      - reference/python.md
  - Design:
      - design/algorithm.md
      - design/internals.md
      - design/copying.md
      - design/experiments.md
      - contributing.md
