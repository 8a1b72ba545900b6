name: napari-potts
display_name: Potts segmentation
visibility: public
categories: [Segmentation, Image Processing, Measurement]
contributions:
  commands:
    - id: napari-potts.widget
      title: Potts segmentation
      python_name: napari_potts.widgets.dock:PottsWidget
    - id: napari-potts.objects
      title: Potts objects
      python_name: napari_potts.widgets.objects_dock:ObjectsWidget
    - id: napari-potts.read
      title: Open a microscope's file with its axes and pixel size
      python_name: napari_potts.reader:get_reader
    - id: napari-potts.blurred_cells
      title: Blurred cells
      python_name: napari_potts.samples:blurred_cells
    - id: napari-potts.real_cell
      title: Cell
      python_name: napari_potts.samples:real_cell
    - id: napari-potts.stained_tissue
      title: Stained tissue
      python_name: napari_potts.samples:stained_tissue
    - id: napari-potts.moving_cells
      title: Moving cells
      python_name: napari_potts.samples:moving_cells
    - id: napari-potts.widefield_stack
      title: Widefield stack
      python_name: napari_potts.samples:widefield_stack
    - id: napari-potts.two_stains
      title: Two stains
      python_name: napari_potts.samples:two_stains
    - id: napari-potts.cells_with_spots
      title: Cells with spots
      python_name: napari_potts.samples:cells_with_spots
    - id: napari-potts.dividing_cells
      title: Dividing cells
      python_name: napari_potts.samples:dividing_cells
    - id: napari-potts.porous_material
      title: Porous material
      python_name: napari_potts.samples:porous_material
    - id: napari-potts.sinogram
      title: Sinogram
      python_name: napari_potts.samples:sinogram
  widgets:
    - command: napari-potts.widget
      display_name: Potts segmentation
    - command: napari-potts.objects
      display_name: Potts objects
  readers:
    - command: napari-potts.read
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.tf2", "*.lsm", "*.stk", "*.zarr", "*.czi", "*.nd2", "*.lif", "*.dv", "*.r3d",
         "*mask.png", "*masks.png", "*label.png", "*labels.png", "*seg.png", "*segmentation.png"]
      accepts_directories: true
  sample_data:
    - {key: blurred_cells, command: napari-potts.blurred_cells, display_name: Blurred cells (generated)}
    - {key: real_cell, command: napari-potts.real_cell, display_name: Cell (phase image)}
    - {key: stained_tissue, command: napari-potts.stained_tissue, display_name: Stained tissue (RGB)}
    - {key: moving_cells, command: napari-potts.moving_cells, display_name: Cells with motion blur (generated)}
    - {key: widefield_stack, command: napari-potts.widefield_stack, display_name: Widefield stack (generated)}
    - {key: two_stains, command: napari-potts.two_stains, display_name: Two stains (generated)}
    - {key: cells_with_spots, command: napari-potts.cells_with_spots, display_name: Cells with spots (generated)}
    - {key: dividing_cells, command: napari-potts.dividing_cells, display_name: Dividing cells (generated)}
    - {key: porous_material, command: napari-potts.porous_material, display_name: Porous material (generated)}
    - {key: sinogram, command: napari-potts.sinogram, display_name: Sinogram with 25 angles (generated)}
  menus:
    napari/layers/segment:
      - command: napari-potts.widget
    napari/layers/filter:
      - command: napari-potts.widget
    napari/layers/measure:
      - command: napari-potts.objects
