site_name: microagg-dist
site_description: Optimal microaggregation for data of any size
theme:
  name: readthedocs
  highlightjs: false
hooks:
  - jobs/mkdocs_hook.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start:
      - tutorial.md
      - protection.md
      - recipes.md
  - Choose settings:
      - inspect.md
      - options.md
      - joint.md
      - measures.md
  - Publish:
      - approval.md
      - report.md
      - verify.md
      - export.md
      - schedule.md
  - Read input:
      - input.md
      - csv.md
      - formats.md
      - tables.md
  - Operate:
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
