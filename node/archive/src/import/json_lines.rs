//! Reading JSON Lines.

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde::de::{self, Deserializer, Visitor};

use super::Spool;
use super::lines::Lines;
use crate::hex;

/// An unknown field is refused, since it would be lost.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Object {
    key: Option<Text>,
    key_hex: Option<String>,
    key_base64: Option<String>,
    value: Option<Text>,
    value_hex: Option<String>,
    value_base64: Option<String>,
}

pub(super) fn read(lines: Lines<'_>, spool: &mut Spool) -> Result<()> {
    for line in lines {
        let line = line?;
        if !line.content().trim().is_empty() {
            let [key, value] =
                parse(line.content()).with_context(|| format!("line {}", line.number))?;
            spool.add(line.number, &key, &value)?;
        }
    }
    Ok(())
}

fn parse(line: &str) -> Result<[Vec<u8>; 2]> {
    let start = line.trim_start();
    ensure!(
        !start.starts_with('['),
        "it starts an array, where JSON Lines has an object on each line; jq -c '.[]' converts it"
    );
    ensure!(start.starts_with('{'), r#"expected an object, such as {{"key": "a", "value": "1"}}"#);
    let object: Object = serde_json::from_str(line).map_err(|error| {
        // The parser has seen one line, so its own count would mislead.
        anyhow!(error.to_string().replace(" at line 1 column ", " at column "))
    })?;
    Ok([
        bytes_of("key", object.key, object.key_hex, object.key_base64)?,
        bytes_of("value", object.value, object.value_hex, object.value_base64)?,
    ])
}

/// An exact spelling overrides the text, which `troth scan --json` gives beside it in escaped form.
fn bytes_of(
    name: &str,
    text: Option<Text>,
    hex: Option<String>,
    base64: Option<String>,
) -> Result<Vec<u8>> {
    match (text, hex, base64) {
        (_, Some(_), Some(_)) => bail!("it has both {name}_hex and {name}_base64"),
        (_, Some(hex), None) => hex::decode(&hex)
            .with_context(|| format!("{name}_hex is not pairs of hexadecimal digits")),
        (_, None, Some(base64)) => {
            STANDARD.decode(base64).with_context(|| format!("{name}_base64 is not base64"))
        }
        (Some(Text(text)), None, None) => Ok(text.into_bytes()),
        (None, None, None) => bail!("its {name:?} is missing or null"),
    }
}

/// A string, or an integer as `add` would store it. Nothing else has just one spelling.
struct Text(String);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextVisitor).map(Self)
    }
}

struct TextVisitor;

impl Visitor<'_> for TextVisitor {
    type Value = String;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a string or a 64-bit integer")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }
}
