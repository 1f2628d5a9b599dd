# How a run is logged, saved and sped up. Nothing here is part of a protocol.
default_scope = "mmdet"
default_hooks = dict(
    logger=dict(type="LoggerHook", interval=50),
    checkpoint=dict(type="LastCheckpointHook", interval=1),
)
custom_hooks = []
env_cfg = dict(cudnn_benchmark=False, mp_cfg=dict(mp_start_method="fork", opencv_num_threads=0))
visualizer = dict(type="DetLocalVisualizer", vis_backends=[dict(type="LocalVisBackend")])
log_processor = dict(type="LogProcessor", window_size=50, by_epoch=True)
log_level = "INFO"
randomness = dict(seed=0)
load_from = None
# Faster ways to the same losses and gradients. --plain turns them all off.
fast = dict(
    sparse_rpn=True,
    assigner=True,
    labelled_masks=True,
    fold_norms=True,
    roi_align=True,
    channels_last=True,
    channels_last_neck=False,
    batched_features=False,
    onednn_linear=False,
    bfloat16_heads=False,
    merged_upsampling=True,
    store=True,
    reuse_memory=True,
    fewer_waits=True,
    compile=False,
)
