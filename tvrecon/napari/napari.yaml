name: tvrecon
display_name: tvrecon
categories: [Image Processing]
contributions:
  commands:
    - id: tvrecon.denoise
      title: Denoise with tvrecon
      python_name: tvrecon.napari.widget:DenoiseWidget
  widgets:
    - command: tvrecon.denoise
      display_name: Denoise
  menus:
    napari/layers/filter:
      - command: tvrecon.denoise
