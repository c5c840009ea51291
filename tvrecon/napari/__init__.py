"""The napari plugin, which napari finds through ``napari.yaml``.

Only `widget` and `controls` need napari or Qt to be imported.
"""
