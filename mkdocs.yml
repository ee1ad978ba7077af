site_name: jaxpend
site_description: Periodic orbits of periodically forced ODEs, on JAX
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

nav:
  - index.md
  - Your own system: your-system.md
  - Units: units.md
  - The method: method.md
  - The response diagram: diagram.md
  - Continuation: continuation.md
  - Bifurcations in detail: bifurcations.md
  - Limit cycles: cycles.md
  - Nonlinear modes: modes.md
  - Locking and Arnold tongues: tongues.md
  - Switches, friction and impacts: events.md
  - Chaos and basins: chaos.md
  - Proofs: proofs.md
  - Sweeps: sweeps.md
  - Saving results: files.md
  - The notes, figure by figure: notes.md
  - Accuracy and limits: accuracy.md
  - How results are checked: checks.md
  - Performance: performance.md
  - API reference: api.md
  - Architecture: architecture.md

markdown_extensions:
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
