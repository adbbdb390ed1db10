//! Packing a batch into commands, such that the rows of one key keep their order.
//!
//! A key always goes to the same **lane**, whose commands are sent one after another. Updates and
//! deletes cannot share a command, so a lane alternates between them in **phases**, and each row
//! joins the first phase that does not put it before an earlier row of its key.

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;

use arrow::array::RecordBatch;
use arrowmill_formats::{Error, Result};
use foldhash::HashMap;
use foldhash::quality::FixedState;
use mongodb::bson::{RawBsonRef, RawDocument};

use super::catalog::Limits;
use super::plan::Plan;
use super::statements::{Statements, Verb};
use crate::columns::Misfits;
use crate::mongodb::json::{self, malformed};

/// A command ends before it passes this size, unless it has only one statement.
const COMMAND_BYTES: usize = 4 << 20;
/// Fewer rows than this are not worth a lane of their own.
const LANE_ROWS: usize = 250;

/// One row, encoded.
#[derive(Clone)]
pub(super) struct Statement {
    pub(super) row: usize,
    /// Equal for keys that the server takes for equal.
    pub(super) key: u64,
    pub(super) bytes: Range<usize>,
}

pub(super) struct Command {
    pub(super) verb: Verb,
    /// Whether a key may come twice, so that the server must keep to the order.
    pub(super) is_ordered: bool,
    pub(super) statements: Vec<Statement>,
    size: usize,
}

/// The commands for one batch.
pub(super) struct Packed {
    pub(super) bytes: Vec<u8>,
    pub(super) lanes: Vec<Vec<Command>>,
    pub(super) misfits: Misfits,
}

pub(super) fn pack(plan: &Plan, batch: &RecordBatch, limits: &Limits) -> Result<Packed> {
    let (statements, mut misfits) = (Statements::new(plan, batch)?, Misfits::default());
    let deleted = plan.delete_flag.as_ref().map(|it| it.read(batch, &mut misfits)).transpose()?;
    let readable = misfits.others(batch.num_rows());
    let count = limits.lanes.min(batch.num_rows() / LANE_ROWS).max(1);
    let mut lanes: Vec<Vec<Vec<Command>>> = (0..count).map(|_| Vec::new()).collect();
    let (mut bytes, mut phase_of_key) = (Vec::new(), HashMap::<u64, usize>::default());
    for row in readable.set_indices() {
        let verb = match &deleted {
            Some(deleted) if deleted.value(row) => Verb::Delete,
            _ if plan.is_keyed() => Verb::Update,
            _ => Verb::Insert,
        };
        let start = bytes.len();
        let written = statements.write(verb, row, &mut bytes);
        if let Err(error) = written.and_then(|()| check_size(bytes.len() - start, limits)) {
            bytes.truncate(start);
            misfits.add_row(row, error);
            continue;
        }
        let (mut key, mut lane, mut phase) = (0, row * count / batch.num_rows(), 0);
        let mut is_repeated = false;
        if !plan.key.is_empty() {
            key = if limits.is_collated { 0 } else { key_of(verb, &bytes[start..])? };
            lane = (key % count as u64) as usize;
            let last = phase_of_key.get(&key).copied();
            phase = last.unwrap_or(0);
            phase += usize::from((phase % 2 == 1) != (verb == Verb::Delete));
            is_repeated = last == Some(phase);
            phase_of_key.insert(key, phase);
        }
        let phases = &mut lanes[lane];
        phases.resize_with(phases.len().max(phase + 1), Vec::new);
        let statement = Statement { row, key, bytes: start..bytes.len() };
        add(&mut phases[phase], verb, statement, is_repeated, limits);
    }
    let lanes = lanes.into_iter().map(|phases| phases.into_iter().flatten().collect()).collect();
    Ok(Packed { bytes, lanes, misfits })
}

fn add(
    commands: &mut Vec<Command>,
    verb: Verb,
    statement: Statement,
    is_repeated: bool,
    limits: &Limits,
) {
    let size = statement.bytes.len();
    let has_room = |command: &&mut Command| {
        command.statements.len() < limits.statements
            && command.size + size <= COMMAND_BYTES.min(limits.document_bytes / 2)
    };
    match commands.last_mut().filter(has_room) {
        Some(command) => {
            command.size += size;
            command.is_ordered |= is_repeated;
            command.statements.push(statement);
        }
        None => {
            commands.push(Command { verb, is_ordered: false, statements: vec![statement], size })
        }
    }
}

fn check_size(bytes: usize, limits: &Limits) -> Result<()> {
    let most = limits.document_bytes;
    match bytes > most {
        true => Err(Error::failed(format!(
            "the document has {bytes} bytes, and the server takes at most {most}"
        ))
        .with_help("Leave out or split its largest value in SQL.")),
        false => Ok(()),
    }
}

/// An insert's first field is its `_id`, and that of the others is their filter.
fn key_of(verb: Verb, statement: &[u8]) -> Result<u64> {
    let first = first_value(RawDocument::from_bytes(statement).map_err(malformed)?);
    Ok(match first.and_then(RawBsonRef::as_document).filter(|_| verb != Verb::Insert) {
        Some(filter) => {
            fingerprint(filter.iter().flatten().filter_map(|it| first_value(it.1.as_document()?)))
        }
        None => fingerprint(first),
    })
}

pub(super) fn first_value(document: &RawDocument) -> Option<RawBsonRef<'_>> {
    Some(document.iter().next()?.ok()?.1)
}

/// Equal for equal keys, whatever the types of their numbers. Others collide now and then.
pub(super) fn fingerprint<'a>(key: impl IntoIterator<Item = RawBsonRef<'a>>) -> u64 {
    let mut hasher = FixedState::default().build_hasher();
    key.into_iter().for_each(|value| feed(value, &mut hasher));
    hasher.finish()
}

fn feed(value: RawBsonRef<'_>, hasher: &mut impl Hasher) {
    let mut number = |it: f64| hasher.write_u64(if it.is_nan() { 0 } else { (it + 0.0).to_bits() });
    match value {
        RawBsonRef::Int32(it) => number(it.into()),
        RawBsonRef::Int64(it) => number(it as f64),
        RawBsonRef::Double(it) => number(it),
        RawBsonRef::Decimal128(it) => number(it.to_string().parse().unwrap_or(f64::NAN)),
        RawBsonRef::String(it) => hasher.write(it.as_bytes()),
        RawBsonRef::ObjectId(it) => hasher.write(&it.bytes()),
        RawBsonRef::Binary(it) => hasher.write(it.bytes),
        RawBsonRef::DateTime(it) => hasher.write_i64(it.timestamp_millis()),
        RawBsonRef::Document(it) => it.iter().flatten().for_each(|(_, it)| feed(it, hasher)),
        RawBsonRef::Array(it) => it.into_iter().flatten().for_each(|it| feed(it, hasher)),
        _ => {
            let mut text = String::new();
            drop(json::spell(value, &mut text));
            hasher.write(text.as_bytes());
        }
    }
}
