# The frozen protocol on any COCO-format data set. Its splits are found in --data-root.
_base_ = "loco_coco_frozen.py"
protocol = "loco_custom_frozen"

expected_data = dict(_delete_=True)
train_dataloader = dict(dataset=dict(ann_file=None, data_prefix=dict(img=None)))
val_dataloader = dict(dataset=dict(ann_file=None, data_prefix=dict(img=None)))
