#!/usr/bin/env bash
# One part of the study, into runs/study. Started again, it continues where it stopped.
set -euo pipefail
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1} # the parts run side by side
here=$(dirname "$0")
out=runs/study
methods=(simclr gim loco)

probe() { # record, checkpoint, options
    local record=$out/probes/$1.json
    [[ -e $record ]] || loco probe "${@:2}" --data "$data/cifar10" --out "$record" --set augment=false
}

cifar() {
    for seed in 0 1 2; do
        for method in "${methods[@]}"; do
            run=$out/cifar/${method}_seed$seed
            loco pretrain "$here/cifar.yaml" --data "$data/cifar10/train" --out "$run" \
                --set method="$method" seed="$seed"
            probe "${method}_seed$seed" "$run/last.pth"
        done
        probe "untrained_seed$seed" "$out/cifar/simclr_seed$seed/last.pth" --untrained
    done
}

photos() {
    mkdir -p $out/data/unlabelled
    ln -sfn "$data/facades" $out/data/facades
    ln -sfn "$data/facades/train" $out/data/unlabelled/facades
    ln -sfn "$data/coco-mini/train2017" $out/data/unlabelled/coco
    for method in "${methods[@]}"; do
        loco pretrain "$here/photos.yaml" --data $out/data/unlabelled --out "$out/photos/$method" \
            --set method="$method"
    done
    loco sweep "$here/facades.yaml"
    python "$here/analyse.py"
    python "$here/checks.py"
}

if [[ $# != 2 || ! $1 =~ ^(cifar|photos)$ || ! -d $2 ]]; then
    echo "usage: $0 cifar|photos DATA, where DATA holds cifar10/, facades/ and coco-mini/" >&2
    exit 2
fi
data=$(cd "$2" && pwd)
"$1"
