#!/usr/bin/env bash
# The study's runs on CIFAR-10, into runs/study. Started again, it continues where it stopped.
set -euo pipefail
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
here=$(dirname "$0")
out=runs/study

if [[ $# != 1 || ! -d $1/train || ! -d $1/test ]]; then
    echo "usage: $0 CIFAR10, a folder with train/ and test/" >&2
    exit 2
fi
data=$1

probe() { # record, checkpoint, options
    local record=$out/probes/$1.json
    [[ -e $record ]] || loco probe "${@:2}" --data "$data" --out "$record" --set augment=false
}

for seed in 0 1 2; do
    for method in simclr gim loco; do
        run=$out/cifar/${method}_seed$seed
        loco pretrain "$here/cifar.yaml" --data "$data/train" --out "$run" \
            --set method="$method" seed="$seed"
        probe "${method}_seed$seed" "$run/last.pth"
    done
    probe "untrained_seed$seed" "$out/cifar/simclr_seed$seed/last.pth" --untrained
done
