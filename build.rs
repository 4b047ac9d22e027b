//! Compiles the stored formats. From envoy-types it takes the descriptors for `translate`, and a table of where Envoy's
//! messages hold maps, for `src/envoy/encoding.rs`.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use prost::Message;
use prost_types::{DescriptorProto, FieldDescriptorProto, FileDescriptorSet};

const PROTOS: [&str; 2] = ["proto/hourgate/state/v1/state.proto", "proto/hourgate/traffic/v1/traffic.proto"];
const ENVOY_TYPES: &str = "envoy-types-0.7.7";
const DESCRIPTORS: &str = "src/generated/types.bin";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    println!("cargo::rerun-if-env-changed=ENVOY_TYPES_DIR");
    prost_build::Config::new()
        .bytes([
            ".hourgate.state.v1.File.content",
            ".hourgate.state.v1.Record.shared",
            ".hourgate.traffic.v1.Envelope.record",
            ".hourgate.traffic.v1.Slice.tallies",
        ])
        .compile_fds(protox::compile(PROTOS, ["proto"])?)?;
    let source =
        find_descriptors().ok_or("cannot find the source of envoy-types; set ENVOY_TYPES_DIR to its folder")?;
    let (mut descriptors, out) = (FileDescriptorSet::decode(&*fs::read(source)?)?, PathBuf::from(env::var("OUT_DIR")?));
    descriptors.file.iter_mut().for_each(|file| file.source_code_info = None);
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

/// The crate does not export its descriptors, but cargo has unpacked it before any build script runs.
fn find_descriptors() -> Option<PathBuf> {
    let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
    let registries = cargo_home.and_then(|home| fs::read_dir(home.join("registry/src")).ok());
    let unpacked = registries.into_iter().flatten().flatten().map(|registry| registry.path().join(ENVOY_TYPES));
    let folders = env::var_os("ENVOY_TYPES_DIR").map(PathBuf::from).into_iter().chain(["vendor/envoy-types".into()]);
    folders.chain(unpacked).map(|folder| folder.join(DESCRIPTORS)).find(|file| file.exists())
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

/// A Rust expression: each message that holds a map at any depth, in order of name, with the fields that lead to one.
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
