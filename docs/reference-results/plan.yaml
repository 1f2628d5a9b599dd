# The reference results: seven frozen backbones, 98 runs. run.py prepares the data and runs them.
#
# Fixed before the first result:
# - The measures are mask AP and mIoU. Every run is reported, and no setting is tuned.
# - The backbones run in this order. If time is short, the last ones are cut, and no seed is.
# - The probe is called a stand-in for detection only if Kendall's tau between the two orders of the
#   pretrained backbones is 0.8 or more, both on facades and on nuclei.
# Fixed before the first result of a ResNet-50:
# - microsoft/resnet-50 has the very weights of timm/resnet50.a1_in1k, so tau leaves it out.
format_version: 1
needs: This plan uses the data that `python docs/reference-results/run.py DATA` prepares.
backbones:
  - hf://timm/resnet18.a1_in1k
  - hf://facebook/dinov2-small
  - random:resnet18
  - hf://timm/resnet50.a1_in1k
  - hf://google/vit-base-patch16-224
  - { source: "hf://microsoft/resnet-50", name: microsoft-resnet-50 }
  - hf://facebook/detr-resnet-50 # it has seen COCO's labels, and so those of coco-mini's train set
protocols:
  - { config: loco_quick_frozen, name: facades, data_root: runs/reference/data/facades }
  - { config: loco_quick_frozen, name: nuclei, data_root: runs/reference/data/nuclei }
  - { config: "segment:quick", name: facades-probe, data_root: runs/reference/data/facades }
  - { config: "segment:quick", name: nuclei-probe, data_root: runs/reference/data/nuclei }
  - { config: "segment:quick", name: leaves-probe, data_root: runs/reference/data/leaves, seeds: [0] }
  - config: segment:quick
    name: coco-mini-probe
    data_root: runs/reference/data/coco-mini
    seeds: [0]
seeds: [0, 1, 2]
out: runs/reference
