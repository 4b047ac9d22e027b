//! The JSON Schema of API files: what the readers declare, at the places in a document where a level stands.

use serde_json::json;

use super::extensions::AWS_ANY_METHOD;
use super::{LevelKind, LevelReader, read_api_level, refs};
use crate::base::Fields;
use crate::input::config::apis::selector::METHODS;
use crate::input::reader::{Strictness, assert_schema, reference};

#[test]
fn the_schema_is_what_the_readers_declare() {
    assert_schema("api.schema.json", "hourgate's extensions in an OpenAPI file", |reader, empty| {
        let (others, nothing) = (refs::Documents::default(), || Fields::new(None, reader.report));
        let targets = refs::Targets::default();
        let levels = LevelReader::new(reader, empty, refs::Resolver::new("", empty, &others, &|_| None, &targets));
        let top = reader.block(nothing(), Strictness::Open).described_at("");
        read_api_level(&top, &levels);
        levels.read(&reader.block(nothing(), Strictness::Open).described_at("/definitions/level"), LevelKind::Path);
        levels.endpoint_object(nothing(), empty.span());

        let by_name = json!({"type": "object", "additionalProperties": reference("endpoint")});
        let schema = || json!({"anyOf": [by_name, {"type": "array", "items": by_name}]});
        top.describe_unread("x-wso2-endpoints", "Endpoint objects, by name.", schema);
        let path_item = json!({
            "allOf": [reference("level")],
            "properties": {"additionalOperations": {"additionalProperties": reference("level")}},
            "patternProperties": {format!("^({}|{AWS_ANY_METHOD})$", METHODS.join("|")): reference("level")},
        });
        for key in ["paths", "x-ms-paths"] {
            top.describe_unread(key, "Each operation is a route.", || json!({"patternProperties": {"^/": path_item}}));
        }
    });
}
