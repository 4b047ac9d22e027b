# shellcheck shell=bash
# Sourced by the other scripts: puts cargo and a C compiler on PATH, installing them if need be.
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
scripts/need cc:build-essential
if ! command -v cargo >/dev/null; then
  scripts/need curl
  echo "Installing Rust with rustup" >&2
  curl --proto '=https' --fail --silent --show-error https://sh.rustup.rs | sh -s -- -y --no-modify-path
fi
