//! Protobuf for gRPC, with a count of a request's elements before any is decoded.
//!
//! An empty operation is two bytes on the wire and a hundred in memory, so the size of a message
//! does not bound what decoding it takes.

use std::any::TypeId;
use std::marker::PhantomData;

use bytes::Buf;
use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder};
use tonic_prost::ProstEncoder;

use crate::limits::{self, MESSAGE_ELEMENTS};
use crate::{Result, pb};

/// The fields of a message, by number, that lead to repeated ones.
struct Nesting(&'static [(u32, Nesting)]);

const FLAT: Nesting = Nesting(&[]);
/// `get` and `write`.
const OPERATION: Nesting = Nesting(&[(1, FLAT), (3, FLAT)]);
/// `operations` and `commit`.
const EXECUTE: Nesting = Nesting(&[(3, OPERATION), (4, FLAT)]);
/// `execute` and `init`.
const REQUEST: Nesting = Nesting(&[(2, EXECUTE), (5, FLAT)]);
const REQUEST_FRAME: Nesting = Nesting(&[(2, REQUEST)]);

impl Nesting {
    /// Counts fields up to the first fault, where decoding will stop too.
    fn count(&self, mut message: &[u8], fields: &mut usize) -> Option<()> {
        while !message.is_empty() && *fields <= MESSAGE_ELEMENTS {
            let (number, kind) = decode_key(&mut message).ok()?;
            *fields += 1;
            match self.0.iter().find(|(nested, _)| *nested == number) {
                Some((_, nesting)) if kind == WireType::LengthDelimited => {
                    let len = decode_varint(&mut message).ok()?.try_into().ok()?;
                    nesting.count(message.split_off(..len)?, fields)?;
                }
                _ => skip_field(kind, number, &mut message, DecodeContext::default()).ok()?,
            }
        }
        Some(())
    }
}

/// Refuses an encoded message of type `M` that would take too much memory to decode.
pub fn check_elements<M: 'static>(message: &[u8]) -> Result<()> {
    let nesting = match TypeId::of::<M>() {
        _ if message.len() <= MESSAGE_ELEMENTS => return Ok(()),
        kind if kind == TypeId::of::<pb::RequestFrame>() => REQUEST_FRAME,
        kind if kind == TypeId::of::<pb::Request>() => REQUEST,
        _ => return Ok(()),
    };
    let mut fields = 0;
    nesting.count(message, &mut fields);
    if fields > MESSAGE_ELEMENTS {
        return Err(limits::exceeded("the number of elements in a message", MESSAGE_ELEMENTS));
    }
    Ok(())
}

pub(crate) struct CheckedCodec<Out, In>(PhantomData<fn(Out) -> In>);

impl<Out, In> Default for CheckedCodec<Out, In> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Out: Message + 'static, In: Message + Default + 'static> Codec for CheckedCodec<Out, In> {
    type Encode = Out;
    type Decode = In;
    type Encoder = ProstEncoder<Out>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(Default::default())
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<Out, In: Message + Default + 'static> Decoder for CheckedCodec<Out, In> {
    type Item = In;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> std::result::Result<Option<In>, Status> {
        let message = buffer.copy_to_bytes(buffer.remaining());
        check_elements::<In>(&message).map_err(|error| Status::out_of_range(error.message))?;
        In::decode(message).map(Some).map_err(|error| Status::invalid_argument(error.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pb::{execute::End, operation, request};

    fn requests_with(elements: usize) -> [request::Kind; 5] {
        let (keys, mutations) =
            (vec![Default::default(); elements], vec![Default::default(); elements]);
        let execute = |operations, end| {
            request::Kind::Execute(pb::Execute { operations, end, ..Default::default() })
        };
        let only = |kind| execute(vec![pb::Operation { kind: Some(kind) }], None);
        [
            execute(vec![Default::default(); elements], None),
            only(operation::Kind::Get(pb::Get { keys: keys.clone(), ..Default::default() })),
            only(operation::Kind::Write(pb::Write { mutations: mutations.clone() })),
            execute(Vec::new(), Some(End::Commit(pb::Commit { anchor: None, mutations }))),
            request::Kind::Init(pb::Init { replicas: 0, split_at: keys }),
        ]
    }

    #[test]
    fn every_repeated_field_of_a_request_is_counted() {
        for (elements, passes) in [(MESSAGE_ELEMENTS - 10, true), (MESSAGE_ELEMENTS + 1, false)] {
            for kind in requests_with(elements) {
                let request = pb::Request { timeout_ms: 1, kind: Some(kind) };
                assert_eq!(check_elements::<pb::Request>(&request.encode_to_vec()).is_ok(), passes);
                let frame = pb::RequestFrame { id: 1, request: Some(request) }.encode_to_vec();
                assert_eq!(check_elements::<pb::RequestFrame>(&frame).is_ok(), passes);
            }
        }
    }
}
