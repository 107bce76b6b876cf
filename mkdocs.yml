site_name: zoro
site_description: Robust and stochastic MPC for acados
# The built pages can be opened as files, with no server.
use_directory_urls: false

exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [wide.css]
hooks: [docs/c_functions.py]

nav:
  - Home: index.md
  - User guide:
      - Install zoro: install.md
      - Your first controller: tutorial.md
      - Describe your noise: chance.md
      - Learn from a log: learning.md
      - Choose constraints and feedback: tube.md
      - Run the control loop: solver.md
      - Keep your acados program: migration.md
      - Solve to the optimum: optimality.md
      - Check that the tube holds: validation.md
      - Mend a tube that fails: calibration.md
      - Run on the target: embedded.md
      - Add your own update: custom-updates.md
      - Examples: examples.md
  - Reference:
      - Specs: reference/specs.md
      - Solvers and tubes: reference/solvers.md
      - Checks and plots: reference/checks.md
      - Code generation and C: reference/c.md
      - Errors: reference/errors.md
      - Rules and limits: reference/limits.md
      - acados releases: reference/acados.md
      - acados's built-in zoRO: reference/builtin.md
      - Result files: reference/files.md
  - Project:
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/public_names.py]
            inherited_members: true
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            group_by_category: false
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
