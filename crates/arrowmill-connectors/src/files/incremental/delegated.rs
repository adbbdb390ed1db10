//! A step as a cluster's executor reads it. The hashes of its files go back to the client.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{Field, SchemaRef};
use arrowmill_core::{Profile, Scan, SourceContext, Table, Token};
use arrowmill_formats::{Result, schema_from_text};
use async_trait::async_trait;
use futures::stream::{self, StreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::arrival::hash_of;
use super::padding::{self, ChunkStream};
use super::step::then_hashing;
use crate::files::cluster::Reopened;
use crate::files::split::Entry;

/// What a step's description has beside that of its files.
#[derive(Serialize, Deserialize)]
pub(super) struct Earlier {
    /// The columns that only earlier files had.
    pub(super) earlier: String,
}

/// The hashes of some files, by their index.
pub(super) type Trace = Vec<(usize, u64)>;

pub(in crate::files) struct DelegatedStep {
    rows: Option<Reopened>,
    schema: SchemaRef,
    hashes: Arc<Mutex<HashMap<usize, u64>>>,
    context: SourceContext,
}

impl DelegatedStep {
    pub(in crate::files) fn new(
        rows: Option<Reopened>,
        description: &Token,
        context: &SourceContext,
    ) -> Result<Self> {
        let earlier = schema_from_text(&description.get::<Earlier>()?.earlier)?;
        let earlier: Vec<_> = earlier.fields().iter().map(|it| Field::clone(it)).collect();
        let schema = padding::schema(rows.as_ref(), &earlier);
        Ok(Self { rows, schema, hashes: Arc::default(), context: context.clone() })
    }
}

/// The files that a split answers for. An object needs no hash beside its tag.
fn to_hash(split: &Token) -> Result<Vec<Entry>> {
    let mut entries = split.get::<Vec<Entry>>()?;
    entries.retain(|it| it.portion().is_first() && it.stamp.is_some_and(|it| it.tag.is_none()));
    Ok(entries)
}

#[async_trait]
impl Table for DelegatedStep {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn profile(&self) -> Profile {
        self.rows.as_ref().map(Reopened::profile).unwrap_or_default()
    }

    fn read(&self, split: &Token, scan: &Scan) -> ChunkStream {
        let Some(rows) = &self.rows else { return stream::empty().boxed() };
        let input = |entry: &Entry| Ok((entry.index, Arc::clone(rows.input(entry)?)));
        let files = to_hash(split).and_then(|it| it.iter().map(input).collect::<Result<Vec<_>>>());
        let hashes = Arc::clone(&self.hashes);
        then_hashing(
            padding::read(rows, &self.schema, split, scan),
            &self.context,
            move |context| {
                for (index, input) in files? {
                    let hash = hash_of(&*input, context)?;
                    hashes.lock().insert(index, hash);
                }
                Ok(())
            },
        )
    }

    fn trace(&self, split: &Token) -> Result<Option<Token>> {
        let hashes = self.hashes.lock();
        let known = |entry: &Entry| Some((entry.index, *hashes.get(&entry.index)?));
        let trace: Trace = to_hash(split)?.iter().filter_map(known).collect();
        (!trace.is_empty()).then(|| Token::new(&trace)).transpose()
    }
}
