accumulate = 1
auto_scale_lr = dict(base_batch_size=2, enable=False)
custom_hooks = []
data_root = 'scenes'
default_hooks = dict(
    checkpoint=dict(interval=1, type='LastCheckpointHook'),
    logger=dict(interval=50, type='LoggerHook'))
default_scope = 'mmdet'
env_cfg = dict(
    cudnn_benchmark=False,
    mp_cfg=dict(mp_start_method='fork', opencv_num_threads=0))
expected_data = dict()
experiment_name = 'run_ca1185d6'
fast = dict(
    channels_last=True,
    compile=False,
    fold_norms=True,
    labelled_masks=True,
    roi_align=True,
    sparse_rpn=True)
launcher = 'none'
load_from = None
log_level = 'INFO'
log_processor = dict(by_epoch=True, type='LogProcessor', window_size=50)
model = dict(
    backbone=dict(
        base_channels=1,
        depth=18,
        frozen_stages=4,
        init_cfg=dict(
            checkpoint=
            '/tmp/v1/unfinished/backbones/pretraining-213b0d20587b.pth',
            type='Pretrained'),
        norm_cfg=dict(type='BN'),
        norm_eval=True,
        out_indices=(
            0,
            1,
            2,
            3,
        ),
        style='pytorch',
        type='ResNet'),
    data_preprocessor=dict(
        bgr_to_rgb=True,
        mean=[
            0.0,
            0.0,
            0.0,
        ],
        pad_mask=True,
        pad_size_divisor=32,
        std=[
            255.0,
            255.0,
            255.0,
        ],
        type='DetDataPreprocessor'),
    neck=dict(
        in_channels=[
            1,
            2,
            4,
            8,
        ],
        norm_cfg=dict(type='SyncBN'),
        num_outs=5,
        out_channels=2,
        type='FPN'),
    roi_head=dict(
        bbox_head=dict(
            bbox_coder=dict(
                target_stds=[
                    0.1,
                    0.1,
                    0.2,
                    0.2,
                ], type='DeltaXYWHBBoxCoder'),
            conv_out_channels=2,
            fc_out_channels=4,
            in_channels=2,
            loss_bbox=dict(type='L1Loss'),
            loss_cls=dict(type='CrossEntropyLoss'),
            norm_cfg=dict(type='SyncBN'),
            num_classes=3,
            type='Shared4Conv1FCBBoxHead'),
        bbox_roi_extractor=dict(
            featmap_strides=[
                4,
                8,
                16,
                32,
            ],
            finest_scale=28,
            out_channels=2,
            roi_layer=dict(output_size=7, sampling_ratio=0, type='RoIAlign'),
            type='SingleRoIExtractor'),
        mask_head=dict(
            conv_out_channels=2,
            in_channels=2,
            loss_mask=dict(type='CrossEntropyLoss', use_mask=True),
            norm_cfg=dict(type='SyncBN'),
            num_classes=3,
            num_convs=4,
            type='FCNMaskHead'),
        mask_roi_extractor=dict(
            featmap_strides=[
                4,
                8,
                16,
                32,
            ],
            finest_scale=28,
            out_channels=2,
            roi_layer=dict(output_size=14, sampling_ratio=0, type='RoIAlign'),
            type='SingleRoIExtractor'),
        type='StandardRoIHead'),
    rpn_head=dict(
        anchor_generator=dict(
            ratios=[
                0.5,
                1.0,
                2.0,
            ],
            scales=[
                4,
            ],
            strides=[
                4,
                8,
                16,
                32,
                64,
            ],
            type='AnchorGenerator'),
        bbox_coder=dict(
            target_stds=[
                1.0,
                1.0,
                1.0,
                1.0,
            ], type='DeltaXYWHBBoxCoder'),
        feat_channels=2,
        in_channels=2,
        loss_bbox=dict(type='L1Loss'),
        loss_cls=dict(type='CrossEntropyLoss', use_sigmoid=True),
        type='RPNHead'),
    test_cfg=dict(
        rcnn=dict(
            mask_thr_binary=0.5,
            max_per_img=100,
            nms=dict(iou_threshold=0.5, type='nms'),
            score_thr=0.05),
        rpn=dict(
            max_per_img=300,
            min_bbox_size=0,
            nms=dict(iou_threshold=0.7, type='nms'),
            nms_pre=300)),
    train_cfg=dict(
        rcnn=dict(
            assigner=dict(
                min_pos_iou=0.5,
                neg_iou_thr=0.5,
                pos_iou_thr=0.5,
                type='MaxIoUAssigner'),
            mask_size=28,
            pos_weight=-1,
            sampler=dict(
                add_gt_as_proposals=True,
                num=96,
                pos_fraction=0.25,
                type='RandomSampler')),
        rpn=dict(
            allowed_border=-1,
            assigner=dict(
                min_pos_iou=0.3,
                neg_iou_thr=0.3,
                pos_iou_thr=0.7,
                type='MaxIoUAssigner'),
            pos_weight=-1,
            sampler=dict(
                add_gt_as_proposals=False,
                num=256,
                pos_fraction=0.5,
                type='RandomSampler')),
        rpn_proposal=dict(
            max_per_img=300,
            min_bbox_size=0,
            nms=dict(iou_threshold=0.7, type='nms'),
            nms_pre=300)),
    type='MaskRCNN')
optim_wrapper = dict(
    optimizer=dict(lr=0.003, type='AdamW', weight_decay=0.05),
    type='OptimWrapper')
param_scheduler = [
    dict(by_epoch=False, end=50, start_factor=0.01, type='LinearLR'),
    dict(by_epoch=False, type='CosineAnnealingLR'),
]
precision = 'float32'
protocol = 'loco_quick_frozen'
randomness = dict(seed=1)
split = dict(seed=0, size=None)
train_cfg = dict(max_epochs=3, type='EpochBasedTrainLoop', val_interval=6)
train_dataloader = dict(
    batch_sampler=dict(type='GlobalBatchSampler'),
    batch_size=2,
    dataset=dict(
        ann_file='annotations/instances_train.json',
        data_prefix=dict(img='train'),
        data_root='/tmp/v1/scenes',
        filter_cfg=dict(filter_empty_gt=True, min_size=32),
        metainfo=dict(classes=(
            'disc',
            'triangle',
            'star',
        )),
        pipeline=[
            dict(type='LoadImageFromFile'),
            dict(type='LoadAnnotations', with_mask=True),
            dict(keep_ratio=True, scale=(
                96,
                64,
            ), type='Resize'),
            dict(prob=0.5, type='RandomFlip'),
            dict(type='PackDetInputs'),
        ],
        type='CocoDatasetByName'),
    num_workers=0,
    sampler=dict(shuffle=True, type='DefaultSampler'))
val_cfg = dict(type='ValLoop')
val_dataloader = dict(
    batch_size=1,
    dataset=dict(
        ann_file='annotations/instances_val.json',
        data_prefix=dict(img='val'),
        data_root='/tmp/v1/scenes',
        metainfo=dict(classes=(
            'disc',
            'triangle',
            'star',
        )),
        pipeline=[
            dict(type='LoadImageFromFile'),
            dict(keep_ratio=True, scale=(
                96,
                64,
            ), type='Resize'),
            dict(type='PackDetInputs'),
        ],
        test_mode=True,
        type='CocoDatasetByName'),
    num_workers=0,
    sampler=dict(shuffle=False, type='DefaultSampler'))
val_evaluator = dict(
    ann_file='/tmp/v1/scenes/annotations/instances_val.json',
    outfile_prefix='/tmp/v1/unfinished/quick/pretraining/seed1/predictions',
    scorer='hotcoco',
    type='ExactCocoMetric')
visualizer = dict(
    type='DetLocalVisualizer', vis_backends=[
        dict(type='LocalVisBackend'),
    ])
work_dir = '/tmp/v1/unfinished/quick/pretraining/seed1'
