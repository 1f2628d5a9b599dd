"""The models of timm and transformers: from the hub, from a folder, or as bare weights."""
