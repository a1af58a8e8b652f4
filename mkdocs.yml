site_name: sqp_jax
site_description: Nearest matrices and monotone variational inequalities on JAX
strict: true
# Pages are plain .html files, so the site can be opened from disk with no server.
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Get started:
      - The paper's problem in JAX: tutorials/jax.md
      - From a spreadsheet to a valid matrix: tutorials/spreadsheet.md
  - Solve a model:
      - CVXPY models: cvxpy.md
      - Quadratic programmes: qp.md
      - Conic programmes: conic.md
  - Split a problem into blocks:
      - Your own problem: problems.md
      - Nonsmooth terms and many blocks: terms.md
  - Find a nearest matrix:
      - Nearest matrices: nearness.md
      - Shrinking, rank and factors: structure.md
  - Repair a table:
      - Repairing a matrix: repair.md
      - The command line: command.md
      - Files: files.md
  - Find an equilibrium:
      - Games and markets: games.md
      - Traffic: traffic.md
  - Differentiate or batch:
      - Gradients: gradients.md
      - Precision, batches and devices: devices.md
  - Control or check a solve:
      - Options: options.md
      - Statuses: statuses.md
      - Reference: reference.md
  - See how it works:
      - Which form runs when: forms.md
      - The method: method.md
      - The paper, checked: paper.md
      - Performance: performance.md
      - Architecture: architecture.md

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]

hooks: [tools/site_hooks.py]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/site_classes.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
