from napari_potts.cli import main

raise SystemExit(main())
