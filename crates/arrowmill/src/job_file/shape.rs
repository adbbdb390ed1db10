//! What an option accepts, read from the JSON Schema of its struct.

use std::fmt;

use indexmap::IndexMap;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::Value;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Shape {
    Flag,
    Integer {
        least: Option<i64>,
    },
    Number,
    /// One of some words.
    Choice(Vec<String>),
    List(Box<Shape>),
    /// Any text. With a title, such as `size`, the option's own type parses it.
    Text {
        title: Option<String>,
    },
    /// Keys of the user's choosing.
    Map(Box<Shape>),
    Struct(Fields),
    /// The first of these that fits.
    Either(Vec<Shape>),
}

pub(super) type Fields = IndexMap<String, Field>;

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Field {
    pub(super) shape: Shape,
    pub(super) description: String,
    pub(super) default: Option<Value>,
    pub(super) required: bool,
}

/// The options of the struct `T`.
pub(super) fn fields_of<T: JsonSchema>() -> Fields {
    let settings = SchemaSettings::default().with(|settings| settings.inline_subschemas = true);
    fields(settings.into_generator().into_root_schema_for::<T>().as_value())
}

fn fields(schema: &Value) -> Fields {
    let field = |(name, property): (&String, &Value)| {
        let is_worth_showing = |value: &&Value| match value {
            Value::String(text) => !text.is_empty(),
            other => other.is_boolean() || other.is_number(),
        };
        let field = Field {
            shape: Shape::of(property),
            description: property["description"].as_str().unwrap_or_default().to_owned(),
            default: property.get("default").filter(is_worth_showing).cloned(),
            required: items(&schema["required"]).any(|required| required == name),
        };
        (name.clone(), field)
    };
    schema["properties"].as_object().into_iter().flatten().map(field).collect()
}

/// The items of an array, or the value itself where a schema allows one in place of many.
fn items(value: &Value) -> impl Iterator<Item = &Value> {
    match value {
        Value::Array(items) => items.iter(),
        Value::Null => [].iter(),
        one => std::slice::from_ref(one).iter(),
    }
}

impl Shape {
    /// Each of an `Either`, or else the shape itself.
    pub(super) fn alternatives(&self) -> &[Self] {
        match self {
            Self::Either(shapes) => shapes,
            one => std::slice::from_ref(one),
        }
    }

    fn of(schema: &Value) -> Self {
        let mut shapes = Vec::new();
        gather_shapes(schema, &mut shapes);
        // Text fits nearly everything, so it is tried last.
        shapes.sort_by_key(|shape| {
            (matches!(shape, Self::Text { .. }), matches!(shape, Self::List(_)))
        });
        match shapes.len() {
            0 => Self::Text { title: None },
            1 => shapes.remove(0),
            _ => Self::Either(shapes),
        }
    }
}

fn gather_shapes(schema: &Value, shapes: &mut Vec<Shape>) {
    let nested: Vec<_> = ["anyOf", "oneOf"].iter().flat_map(|key| items(&schema[key])).collect();
    if !nested.is_empty() {
        return nested.into_iter().for_each(|schema| gather_shapes(schema, shapes));
    }
    let words = items(&schema["enum"]).chain(items(&schema["const"])).filter_map(Value::as_str);
    let words: Vec<_> = words.map(str::to_owned).collect();
    if !words.is_empty() {
        return match shapes.last_mut() {
            Some(Shape::Choice(known)) => known.extend(words),
            _ => shapes.push(Shape::Choice(words)),
        };
    }
    let kinds: Vec<_> = items(&schema["type"]).filter_map(Value::as_str).collect();
    if let Some(title) =
        schema["title"].as_str().filter(|_| kinds.contains(&"string") && !kinds.contains(&"object"))
    {
        return shapes.push(Shape::Text { title: Some(title.to_owned()) });
    }
    shapes.extend(kinds.into_iter().filter_map(|kind| {
        Some(match kind {
            "boolean" => Shape::Flag,
            "integer" => Shape::Integer { least: schema["minimum"].as_i64() },
            "number" => Shape::Number,
            "string" => Shape::Text { title: None },
            "array" => Shape::List(Box::new(Shape::of(&schema["items"]))),
            "object" if schema.get("properties").is_some() => Shape::Struct(fields(schema)),
            "object" => Shape::Map(Box::new(Shape::of(&schema["additionalProperties"]))),
            _ => return None,
        })
    }));
}

/// Reads after "takes".
impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag => f.write_str("`true` or `false`"),
            Self::Integer { least: None | Some(0) } => f.write_str("a whole number"),
            Self::Integer { least: Some(least) } => write!(f, "a whole number from {least}"),
            Self::Number => f.write_str("a number"),
            Self::Choice(words) => {
                f.write_str(&one_of(words.iter().map(|word| format!("`{word}`"))))
            }
            Self::List(_) => f.write_str("a list"),
            Self::Text { title: None } => f.write_str("text"),
            Self::Text { title: Some(title) } => write!(f, "a {title}"),
            Self::Map(_) => f.write_str("a map"),
            Self::Struct(fields) => {
                write!(f, "a map with {}", one_of(fields.keys().map(|key| format!("`{key}`"))))
            }
            Self::Either(shapes) => f.write_str(&one_of(shapes.iter().map(Self::to_string))),
        }
    }
}

/// `a, b or c`.
pub(super) fn one_of(choices: impl Iterator<Item = String>) -> String {
    let mut choices: Vec<_> = choices.collect();
    let last = choices.pop().unwrap_or_default();
    if choices.is_empty() { last } else { format!("{} or {last}", choices.join(", ")) }
}
