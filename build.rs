//! Compiles the stored formats. From envoy-types it takes the descriptors for `translate`, and a table of where Envoy's
//! messages hold maps, for `src/envoy/proto/encoding.rs`.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use prost::Message;
use prost_types::{DescriptorProto, FieldDescriptorProto, FileDescriptorSet};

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
        .compile_fds(protox::compile(PROTOS, ["proto"])?)?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // The crate ships its descriptors, but does not export them.
    let source = envoy_types_manifest(&out)?.with_file_name("src/generated/types.bin");
    let mut descriptors = FileDescriptorSet::decode(&*fs::read(source)?)?;
    for file in &mut descriptors.file {
        file.source_code_info = None;
    }
    fs::write(out.join("maps.rs"), table_of_maps(&descriptors))?;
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

/// Every message by its full name, nested ones and the entries of maps too.
fn messages(descriptors: &FileDescriptorSet) -> BTreeMap<String, &DescriptorProto> {
    let files = descriptors.file.iter();
    let mut pending: Vec<(String, &[DescriptorProto])> =
        files.map(|file| (file.package().into(), &*file.message_type)).collect();
    let mut messages = BTreeMap::new();
    while let Some((scope, children)) = pending.pop() {
        for message in children {
            let name = format!("{scope}.{}", message.name());
            pending.push((name.clone(), &message.nested_type));
            messages.insert(name, message);
        }
    }
    messages
}

fn type_of(field: &FieldDescriptorProto) -> &str {
    field.type_name().trim_start_matches('.')
}

/// Returns a Rust expression that lists each message that holds a map at any depth, in order of name, with the
/// fields that lead to its maps.
fn table_of_maps(descriptors: &FileDescriptorSet) -> String {
    let messages = messages(descriptors);
    let is_map = |field: &FieldDescriptorProto| {
        messages.get(type_of(field)).and_then(|entry| entry.options.as_ref()).is_some_and(|options| options.map_entry())
    };
    let mut holders: BTreeSet<&str> = BTreeSet::new();
    loop {
        let holds = |message: &DescriptorProto| {
            message.field.iter().any(|field| is_map(field) || holders.contains(type_of(field)))
        };
        let found: BTreeSet<&str> =
            messages.iter().filter(|(_, message)| holds(message)).map(|(name, _)| &**name).collect();
        if found == holders {
            break;
        }
        holders = found;
    }
    let holders: Vec<&str> = holders.into_iter().collect();
    let row = |name: &&str| {
        let fields = messages[*name].field.iter().filter_map(|field| {
            let (number, is_map, inner) = (field.number(), is_map(field), holders.binary_search(&type_of(field)).ok());
            (is_map || inner.is_some())
                .then(|| format!("Field {{ number: {number}, is_map: {is_map}, inner: {inner:?} }},"))
        });
        format!("({name:?}, &[{}]),\n", fields.collect::<String>())
    };
    format!("&[\n{}]", holders.iter().map(row).collect::<String>())
}
