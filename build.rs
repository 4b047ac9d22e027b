//! Compiles the state format, and takes the descriptors that `translate` needs from envoy-types.

use std::collections::HashSet;
use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs};

use prost::Message;
use prost_types::FileDescriptorSet;

const STATE_PROTO: &str = "proto/hourgate/state/v1/state.proto";
const ENVOY_TYPES: &str = "envoy-types-0.7.7";
const DESCRIPTORS: &str = "src/generated/types.bin";

/// The packages of every message that hourgate puts in an `Any`.
const PACKAGES: [&str; 21] = [
    "envoy.config.cluster.v3",
    "envoy.config.listener.v3",
    "envoy.config.route.v3",
    "envoy.extensions.access_loggers.filters.cel.v3",
    "envoy.extensions.access_loggers.stream.v3",
    "envoy.extensions.clusters.dns.v3",
    "envoy.extensions.compression.gzip.compressor.v3",
    "envoy.extensions.filters.http.compressor.v3",
    "envoy.extensions.filters.http.cors.v3",
    "envoy.extensions.filters.http.header_mutation.v3",
    "envoy.extensions.filters.http.lua.v3",
    "envoy.extensions.filters.http.router.v3",
    "envoy.extensions.filters.http.upstream_codec.v3",
    "envoy.extensions.filters.network.http_connection_manager.v3",
    "envoy.extensions.http.early_header_mutation.header_mutation.v3",
    "envoy.extensions.network.dns_resolver.cares.v3",
    "envoy.extensions.retry.host.previous_hosts.v3",
    "envoy.extensions.retry.priority.previous_priorities.v3",
    "envoy.extensions.transport_sockets.tls.v3",
    "envoy.extensions.upstreams.http.v3",
    "envoy.type.matcher.v3",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={STATE_PROTO}");
    println!("cargo::rerun-if-env-changed=ENVOY_TYPES_DIR");
    prost_build::compile_fds(protox::compile([STATE_PROTO], ["proto"])?)?;
    let source =
        find_descriptors().ok_or("cannot find the source of envoy-types; set ENVOY_TYPES_DIR to its folder")?;
    let trimmed = trim(FileDescriptorSet::decode(&*fs::read(source)?)?);
    fs::write(Path::new(&env::var("OUT_DIR")?).join("envoy.bin"), trimmed.encode_to_vec())?;
    Ok(())
}

/// The crate does not export its descriptors, but cargo has unpacked it before any build script runs.
fn find_descriptors() -> Option<PathBuf> {
    let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
    let registries = cargo_home.and_then(|home| fs::read_dir(home.join("registry/src")).ok());
    let unpacked = registries.into_iter().flatten().flatten().map(|registry| registry.path().join(ENVOY_TYPES));
    let folders = env::var_os("ENVOY_TYPES_DIR").map(PathBuf::from).into_iter().chain(["vendor/envoy-types".into()]);
    folders.chain(unpacked).map(|folder| folder.join(DESCRIPTORS)).find(|file| file.exists())
}

fn trim(mut set: FileDescriptorSet) -> FileDescriptorSet {
    let mut needed: HashSet<String> = HashSet::new();
    // Files follow their imports, so one pass from the end finds all that is needed.
    for file in set.file.iter_mut().rev() {
        if PACKAGES.contains(&file.package()) || needed.contains(file.name()) {
            needed.insert(file.name().to_owned());
            needed.extend(file.dependency.iter().cloned());
            file.source_code_info = None;
        }
    }
    set.file.retain(|file| needed.contains(file.name()));
    set
}
