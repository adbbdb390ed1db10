//! One load: checking rows against the mappings, and the requests that are under way.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrowmill_core::{Load, Rows, Token};
use arrowmill_formats::{Error, Notice, Place, Result, batch_bytes};
use async_trait::async_trait;
use tokio::task::JoinSet;

use super::ElasticsearchSinkOptions;
use super::mapping::{Mapping, Verdict};
use super::plan::{Item, Plan};
use super::sender::Courier;
use crate::http::HttpMethod;
use crate::http::page::task_failure;

const USUAL_ROWS: usize = 1000;
const CONCURRENCY: usize = 4;
/// About how many times a request's rows are held: as values, items, a body and a reply.
const COPIES: usize = 4;

pub(super) type Mappings = HashMap<String, Arc<Mapping>>;

pub(super) struct Bulks {
    plan: Arc<Plan>,
    courier: Arc<Courier>,
    options: ElasticsearchSinkOptions,
    mappings: Mappings,
    /// The indexes to refresh.
    written: BTreeSet<String>,
    /// They are tasks, so that they go on while no rows come. Each gives its keys back.
    under_way: JoinSet<Result<Vec<u64>>>,
    busy_keys: HashSet<u64>,
}

impl Bulks {
    pub(super) fn new(
        plan: Plan,
        courier: Courier,
        options: ElasticsearchSinkOptions,
        mappings: Mappings,
    ) -> Self {
        let (plan, courier) = (Arc::new(plan), Arc::new(courier));
        let (written, under_way, busy_keys) = Default::default();
        Self { plan, courier, options, mappings, written, under_way, busy_keys }
    }

    /// Waits until at most `left` requests are under way, and none that has one of `keys`.
    async fn settle(&mut self, left: usize, keys: &[u64]) -> Result<()> {
        loop {
            let must_wait =
                self.under_way.len() > left || keys.iter().any(|it| self.busy_keys.contains(it));
            let ended = match must_wait {
                true => self.under_way.join_next().await,
                false => self.under_way.try_join_next(),
            };
            let Some(ended) = ended else { return Ok(()) };
            for key in ended.map_err(task_failure)?? {
                self.busy_keys.remove(&key);
            }
        }
    }

    fn with_count(&self, error: Error) -> Error {
        let help = error.help().map(|help| format!("{help} ")).unwrap_or_default();
        match self.courier.accepted.load(Relaxed) {
            0 => error,
            rows => error.with_help(format!("{help}At least {rows} rows were written, and stay.")),
        }
    }

    async fn judge(&self, items: Vec<Result<Item>>) -> Result<(Vec<Result<Item>>, Vec<Verdict>)> {
        let indexes: HashSet<_> = items.iter().flatten().map(|item| &item.index).collect();
        let known = indexes.into_iter().filter_map(|index| self.mappings.get_key_value(index));
        let mappings: Mappings = known.map(|(index, it)| (index.clone(), Arc::clone(it))).collect();
        let judge = move |item: &Result<Item>| {
            let mut verdict = Verdict::default();
            if let Ok(item) = item
                && let Some(mapping) = mappings.get(&item.index)
            {
                item.documents().iter().for_each(|it| mapping.judge(it, &mut verdict));
            }
            verdict
        };
        let work = move || {
            let verdicts = items.iter().map(judge).collect();
            Ok((items, verdicts))
        };
        self.courier.context.compute(work).await
    }

    /// The items of `rows`, after rejecting those that would not arrive as they are.
    async fn items(&mut self, rows: &Rows) -> Result<Vec<Item>> {
        let courier = Arc::clone(&self.courier);
        let (cluster, context) = (&courier.cluster, &courier.context);
        let (plan, batch) = (Arc::clone(&self.plan), rows.batch().clone());
        let items = context.compute(move || plan.encode(&batch)).await?;
        for item in items.iter().flatten() {
            if item.body.is_some() && !self.mappings.contains_key(&item.index) {
                let mapping = Mapping::fetch(cluster, &item.index, context).await?;
                self.mappings.insert(item.index.clone(), Arc::new(mapping));
            }
        }
        let (mut items, mut verdicts) = self.judge(items).await?;
        let mut unmapped = BTreeMap::<String, BTreeSet<String>>::new();
        for (item, verdict) in items.iter().zip(&mut verdicts) {
            if let (Ok(item), false) = (item, verdict.unmapped.is_empty()) {
                unmapped.entry(item.index.clone()).or_default().extend(verdict.unmapped.drain(..));
            }
        }
        if !unmapped.is_empty() {
            // Earlier rows may be adding these very fields.
            self.settle(0, &[]).await?;
            for (index, paths) in &unmapped {
                let old = self.mappings.remove(index).unwrap_or_default();
                let new = old.with_doubles(cluster, index, paths, context).await?;
                self.mappings.insert(index.clone(), Arc::new(new));
            }
            (items, verdicts) = self.judge(items).await?;
        }

        let (mut good, mut rounded) = (Vec::new(), BTreeMap::new());
        for (row, (item, verdict)) in items.into_iter().zip(verdicts).enumerate() {
            let verdict = if self.options.coerce { Verdict::default() } else { verdict };
            match item.and_then(|item| verdict.misfit.map_or(Ok(item), Err)) {
                Ok(item) => {
                    for path in verdict.rounded {
                        rounded.entry(path).or_insert((row, 0)).1 += 1;
                    }
                    good.push(item);
                }
                Err(error) => context.refuse(rows.bad_row(row, error)).await?,
            }
        }
        for (path, (row, count)) in rounded {
            let message = "the field's type rounds this value for searches and aggregations; \
                           `_source` keeps every digit. Map it more finely, or set coerce=true.";
            context
                .warn(Notice::new(message, rows.place(row).column(path)).counting(count, "value"));
        }
        Ok(good)
    }

    async fn dispatch(&mut self, rows: Rows) -> Result<()> {
        let row_bytes = (batch_bytes(rows.batch()) / rows.len().max(1)).max(1);
        let memory = self.courier.context.memory();
        let most_rows = if self.courier.context.has_batch_size() { usize::MAX } else { USUAL_ROWS };
        let most_bytes = self.courier.most_bytes.load(Relaxed).min(memory / COPIES);
        let size = (most_bytes / row_bytes).clamp(1, most_rows);
        for start in (0..rows.len()).step_by(size) {
            let part = rows.slice(start, size.min(rows.len() - start));
            let items = self.items(&part).await?;
            for item in &items {
                if !self.written.contains(&item.index) {
                    self.written.insert(item.index.clone());
                }
            }
            let fitting = memory / (COPIES * items.iter().map(Item::bytes).sum::<usize>()).max(1);
            let most = self.options.concurrency.map_or(CONCURRENCY, |it| it.get()).min(fitting);
            let keys: Vec<_> = items.iter().filter_map(|item| item.key).collect();
            self.settle(most.saturating_sub(1), &keys).await?;
            self.busy_keys.extend(&keys);
            let courier = Arc::clone(&self.courier);
            self.under_way.spawn(async move { courier.deliver(&part, items).await.map(|()| keys) });
        }
        Ok(())
    }

    /// The rows are safe by now, so a failure is only a warning.
    async fn refresh(&self) {
        let Courier { cluster, context, .. } = &*self.courier;
        for index in &self.written {
            let request = cluster.request(HttpMethod::Post, &[index, "_refresh"]);
            let error = match cluster.ask(&request).await {
                Ok(Err(miss)) if miss.status != Some(404) => miss.into_error(),
                Ok(_) => continue,
                Err(error) => error,
            };
            let message = format!(
                "the rows are written, but searches may not find them yet: {}. Set refresh=false \
                 to do without.",
                error.message()
            );
            return context.warn(Notice::new(message, Place::default()));
        }
    }
}

#[async_trait]
impl Load for Bulks {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        self.dispatch(rows).await.map_err(|error| self.with_count(error))
    }

    async fn finish(&mut self) -> Result<Token> {
        self.settle(0, &[]).await.map_err(|error| self.with_count(error))?;
        if self.options.refresh.unwrap_or(!self.courier.context.is_endless()) {
            self.refresh().await;
        }
        Ok(Token::default())
    }

    async fn abort(&mut self) -> Result<()> {
        self.under_way.shutdown().await;
        Ok(())
    }
}
