//! The JSON Schema of the file, for editors. Tables derive theirs; the values that parse themselves have theirs here.

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::Value;

use super::options::{PeerAs, Times};
use super::secret::Password;
use super::spanned::Spanned;
use super::values::{Any, AsNumber, Hops, List, ListOrTable, Rate, ShortOrLong, Text, Time};

pub(crate) fn schema() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    let mut schema = settings.into_generator().into_root_schema_for::<super::File>().to_value();
    schema["title"] = "weir.toml".into();
    without_null(&mut schema);
    schema
}

/// TOML has no null: an optional key is one that may be left out.
fn without_null(schema: &mut Value) {
    match schema {
        Value::Array(items) => {
            items.retain(|item| !item.is_null() && item != "null" && item["type"] != "null");
            items.iter_mut().for_each(without_null);
        }
        Value::Object(members) => {
            members.retain(|_, value| !value.is_null());
            members.values_mut().for_each(without_null);
        }
        _ => {}
    }
}

macro_rules! schemas {
    ($($name:ty $(where [$($bounds:tt)*])?: |$generator:pat_param| $schema:expr;)*) => {$(
        impl$(<$($bounds)*>)? JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn inline_schema() -> bool {
                true
            }

            fn json_schema($generator: &mut SchemaGenerator) -> Schema {
                $schema
            }
        }
    )*};
}

fn either<A: JsonSchema, B: JsonSchema>(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({"anyOf": [generator.subschema_for::<A>(), generator.subschema_for::<B>()]})
}

fn number_or(least: u32, most: u32, others: Value) -> Schema {
    json_schema!({"anyOf": [{"type": "integer", "minimum": least, "maximum": most}, {"enum": others}]})
}

schemas! {
    Spanned<T> where [T: JsonSchema]: |generator| generator.subschema_for::<T>();
    Text<T> where [T]: |_| json_schema!({"type": "string"});
    Any<T> where [T: JsonSchema]: |generator| either::<T, Vec<T>>(generator);
    List<T> where [T: JsonSchema]: |generator| either::<T, Vec<T>>(generator);
    ShortOrLong<S, L> where [S: JsonSchema, L: JsonSchema]: |generator| either::<S, L>(generator);
    ListOrTable<L, T> where [L: JsonSchema, T: JsonSchema]: |generator| either::<L, T>(generator);
    Password: |_| json_schema!({"type": "string", "minLength": 1, "maxLength": 80});
    Time: |_| json_schema!({"type": "string", "description": "A duration with its unit", "examples": ["90s", "10m"]});
    Rate: |_| json_schema!({"type": "string", "description": "A rate with its unit", "examples": ["10Gbps"]});
    AsNumber: |_| json_schema!({"type": "integer", "minimum": 1, "maximum": u32::MAX});
    PeerAs: |_| number_or(1, u32::MAX, ["external", "internal"].into());
    Hops: |_| number_or(1, 255, [true, false].into());
    Times: |_| number_or(0, 255, [true, false].into());
    super::neighbor::section::Send: |_| number_or(1, 255, serde_json::json!(["all", false]));
    super::kernel::ProtocolName: |_| number_or(0, 255, super::kernel::PROTOCOLS.map(|(name, _)| name).into());
}
