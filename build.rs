//! Compiles the stored formats. From envoy-types it takes the descriptors for `translate`, and a table of where Envoy's
//! messages hold maps, for `src/envoy/proto/encoding.rs`.

use std::collections::BTreeSet;
use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use prost::Message;
use prost_types::FileDescriptorSet;
use protox::prost_reflect::{DescriptorPool, FieldDescriptor, MessageDescriptor};

const PROTOS: [&str; 2] = ["proto/hourgate/state/v1/state.proto", "proto/hourgate/traffic/v1/traffic.proto"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    println!("cargo::rerun-if-changed=Cargo.toml");
    prost_build::Config::new()
        .bytes([
            ".hourgate.state.v1.File.content",
            ".hourgate.state.v1.Record.shared",
            ".hourgate.traffic.v1.Envelope.record",
            ".hourgate.traffic.v1.Slice.tallies",
        ])
        // The state's `Envelope`, which is the same, stands in for this one.
        .type_attribute(".hourgate.traffic.v1.Envelope", "#[allow(dead_code)]")
        .compile_fds(protox::compile(PROTOS, ["proto"])?)?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // The crate ships its descriptors, but does not export them.
    let source = envoy_types_manifest(&out)?.with_file_name("src/generated/types.bin");
    let mut descriptors = FileDescriptorSet::decode(&*fs::read(source)?)?;
    for file in &mut descriptors.file {
        file.source_code_info = None;
    }
    fs::write(out.join("maps.rs"), table_of_maps(&DescriptorPool::from_file_descriptor_set(descriptors.clone())?))?;
    retype_empty_any(&mut descriptors);
    fs::write(out.join("envoy.bin"), descriptors.encode_to_vec())?;
    Ok(())
}

/// A route switches a filter on with an empty `Any`, which prost-reflect cannot print. Any other type prints as `{}`.
fn retype_empty_any(descriptors: &mut FileDescriptorSet) {
    let files = descriptors.file.iter_mut().filter(|file| file.package() == "envoy.config.route.v3");
    let switches = files.flat_map(|file| &mut file.message_type).filter(|message| message.name() == "FilterConfig");
    for field in switches.flat_map(|message| &mut message.field).filter(|field| field.name() == "config") {
        field.type_name = Some(".envoy.config.route.v3.FilterConfig".into());
    }
}

/// Asks Cargo where envoy-types is, whether in a registry's cache or vendored.
///
/// `cargo metadata` downloads every dependency of its package, even those of the tests. So it is run on a stand-in for
/// this package, with the same lock file and only that one dependency, all of which a locked build already has.
fn envoy_types_manifest(out: &Path) -> Result<PathBuf, Box<dyn Error>> {
    let (name, version) = (env!("CARGO_PKG_NAME"), env!("CARGO_PKG_VERSION"));
    let stand_in = format!(
        "package = {{name = '{name}', version = '{version}', edition = '2024'}}\n\
         lib.path = 'unused.rs'\ndependencies.envoy-types = '*'\n[workspace]"
    );
    fs::write(out.join("Cargo.toml"), stand_in)?;
    fs::write(out.join("Cargo.lock"), fs::read("Cargo.lock")?)?;
    let output = Command::new(env::var("CARGO")?)
        .args(["metadata", "--format-version=1", "--filter-platform", &env::var("TARGET")?, "--manifest-path"])
        .arg(out.join("Cargo.toml"))
        .stderr(Stdio::inherit())
        .output()?;
    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout).map_err(|_| "cargo metadata failed")?;
    let package = metadata["packages"].as_array().into_iter().flatten().find(|each| each["name"] == "envoy-types");
    Ok(package.and_then(|package| package["manifest_path"].as_str()).ok_or("Cargo does not list envoy-types")?.into())
}

fn message_type(field: &FieldDescriptor) -> String {
    field.kind().as_message().map(|message| message.full_name().into()).unwrap_or_default()
}

/// Returns a Rust expression that lists each message that holds a map at any depth, in order of name, with the
/// fields that lead to its maps.
fn table_of_maps(pool: &DescriptorPool) -> String {
    let mut holders: BTreeSet<String> = BTreeSet::new();
    loop {
        let holds = |message: &MessageDescriptor| {
            message.fields().any(|field| field.is_map() || holders.contains(&message_type(&field)))
        };
        let found = pool.all_messages().filter(holds).map(|message| message.full_name().into()).collect();
        if found == holders {
            break;
        }
        holders = found;
    }
    let (holders, mut table) = (Vec::from_iter(holders), String::new());
    for message in holders.iter().filter_map(|name| pool.get_message_by_name(name)) {
        table += &format!("({:?}, &[", message.full_name());
        for field in message.fields() {
            let (number, is_map, inner) =
                (field.number(), field.is_map(), holders.binary_search(&message_type(&field)).ok());
            if is_map || inner.is_some() {
                table += &format!("Field {{ number: {number}, is_map: {is_map}, inner: {inner:?} }},");
            }
        }
        table += "]),\n";
    }
    format!("&[\n{table}]")
}
