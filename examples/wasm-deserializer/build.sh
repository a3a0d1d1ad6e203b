#!/bin/sh
# Builds deserializer.wasm, or the file that is named. It needs `rustup target add wasm32-unknown-unknown`, or Debian's
# rustc, libstd-rust-dev-wasm32 and lld.
set -eu
here=$(dirname "$0")
target=wasm32-unknown-unknown
rustc=rustc
[ -d "$(rustc --print target-libdir --target $target)" ] || rustc=/usr/bin/rustc

# Memory is cleared for each row, so a stack of 32 KiB is much faster than the default of 1 MiB.
"$rustc" "$here/deserializer.rs" -o "${1:-$here/deserializer.wasm}" --edition 2021 --target $target --crate-type cdylib \
    -C opt-level=3 -C strip=symbols -C link-arg=-zstack-size=32768
