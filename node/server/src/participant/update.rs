//! The operations that read a key and write it according to what they find.

use troth_engine::Value;
use troth_engine::shard::counter;
use troth_wire::{Code, Error, Quoted, Result, limits};

use super::{Output, Update};

impl Update {
    /// What to write, if anything, and what to answer.
    pub(super) fn evaluate(self, key: &[u8], current: Value) -> Result<(Option<Value>, Output)> {
        let key = Quoted(key);
        match self {
            Self::Insert(value) if current.is_none() => Ok((Some(Some(value)), Output::Nothing)),
            Self::Insert(_) => Err(Error::new(
                Code::KeyExists,
                format!("key {key} exists; use put to overwrite it"),
            )),
            Self::Swap { expected, value } if current == expected => {
                Ok((Some(value), Output::Swapped(true)))
            }
            Self::Swap { .. } => Ok((None, Output::Swapped(false))),
            Self::Expect(expected) if current == expected => Ok((None, Output::Nothing)),
            Self::Expect(_) => Err(Error::new(
                Code::ConditionFailed,
                format!(
                    "key {key} is not as the batch expected, so nothing was applied; read it again"
                ),
            )),
            Self::Add(delta) => {
                let number = counter(&current).ok_or_else(|| {
                    let text = Quoted(current.as_deref().unwrap_or_default());
                    let message =
                        format!("key {key} holds {text}, and add needs a signed 64-bit decimal");
                    Error::new(Code::NotAnInteger, message)
                })?;
                let sum = number.checked_add(delta).ok_or_else(|| {
                    limits::exceeded(
                        format_args!("adding {delta} to {number} at key {key}"),
                        "a signed 64-bit integer",
                    )
                })?;
                Ok((Some(Some(sum.to_string().into())), Output::Sum(sum)))
            }
        }
    }
}
