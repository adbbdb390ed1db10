//! A prefix in a bucket, as a folder.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arrowmill_core::Context;
use arrowmill_formats::{Error, Input, Place, Result};
use bytes::Bytes;
use futures::FutureExt;
use object_store::ObjectStoreExt;

use super::bucket::{Bucket, Condition, TO_ITS_END};
use super::refusal::if_there;
use super::{Object, ObjectUpload};
use crate::store::{Cloud, Remote, Store, Stored, Upload};

#[derive(Debug)]
pub(crate) struct ObjectFolder {
    bucket: Arc<Bucket>,
    top: Remote,
    name: Arc<str>,
}

impl ObjectFolder {
    pub(crate) fn new(top: &Remote, context: &Context) -> Result<Self> {
        let bucket = Bucket::open(top, context)?;
        Ok(Self { bucket, top: top.clone(), name: top.to_string().into() })
    }

    /// A path may come from a log or a manifest that someone else wrote.
    fn within(&self, path: &str) -> Result<Remote> {
        self.top.join(path).map_err(|_| {
            Error::failed(format!("the path {path:?} leads out of this folder, or is no key"))
                .at(Place::file(Arc::clone(&self.name)))
        })
    }

    /// Azure may answer before it has copied, and gives up if the source is removed meanwhile.
    fn await_copy(&self, from: &str, to: &str) -> Result<()> {
        let size = |key| self.bucket.head(key).map(|meta| meta.map(|meta| meta.size));
        let wanted = size(from)?;
        for _ in 0..600 {
            if wanted.is_none() || size(to)? == wanted {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Err(Error::failed("the store has not finished copying it")
            .at(Place::file(self.bucket.name_of(from)))
            .with_help("Run the job again."))
    }
}

impl Store for ObjectFolder {
    fn name(&self) -> &Arc<str> {
        &self.name
    }

    fn local_path(&self) -> Option<&Path> {
        None
    }

    #[cfg(feature = "delta")]
    fn object_store(&self) -> Option<(url::Url, Arc<dyn object_store::ObjectStore>)> {
        use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
        const ESCAPED: &AsciiSet =
            &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'=');
        let (root, prefix) = (self.top.with_key("").identity(), self.top.prefix());
        let url = format!("{root}{}", utf8_percent_encode(&prefix, ESCAPED));
        Some((url.parse().ok()?, Arc::clone(&self.bucket.client.store)))
    }

    fn delta_table_above(&self) -> Option<String> {
        let key = Some(self.top.key()).filter(|key| !key.is_empty())?;
        self.bucket.delta_table_above(key)
    }

    fn list(&self, folder: &str) -> Result<Vec<Stored>> {
        let top = self.top.prefix();
        let objects = self.bucket.list(&self.within(folder)?.prefix())?;
        let stored = objects.into_iter().filter_map(|object| {
            let path = object.location.as_ref().strip_prefix(&top)?.to_owned();
            Some(Stored { path, size: object.size, modified: object.last_modified.into() })
        });
        Ok(stored.collect())
    }

    fn paths(&self, folder: &str) -> Result<Vec<String>> {
        let (top, keys) = (self.top.prefix(), self.bucket.keys(&self.within(folder)?.prefix())?);
        Ok(keys
            .iter()
            .filter_map(|key| Some(key.as_ref().strip_prefix(&top)?.to_owned()))
            .collect())
    }

    fn names(&self, folder: &str) -> Result<Vec<String>> {
        self.bucket.names(&self.within(folder)?.prefix())
    }

    fn input(&self, path: &str, size: Option<u64>) -> Result<Arc<dyn Input>> {
        let remote = self.within(path)?;
        if let Some(size) = size {
            return Ok(Arc::new(Object::sized(&self.bucket, remote.key(), size)));
        }
        let meta = self.bucket.head(remote.key())?.ok_or_else(|| {
            Error::failed("there is no such object").at(Place::file(remote.to_string()))
        })?;
        Ok(Arc::new(Object::listed(&self.bucket, &meta)))
    }

    fn read(&self, path: &str) -> Result<Option<Bytes>> {
        self.bucket.call(self.within(path)?.key(), TO_ITS_END, |store, path| {
            async move { if_there(async { store.get(&path).await?.bytes().await }.await) }.boxed()
        })
    }

    fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        Ok(Box::new(ObjectUpload::new(&self.bucket, self.within(path)?.key())))
    }

    fn put_new(&self, path: &str, content: Bytes) -> Result<bool> {
        self.bucket.put(self.within(path)?.key(), content, &Condition::Absent)
    }

    /// A copy and a removal, so for a moment the file has both names.
    fn rename(&self, from: &str, to: &str) -> Result<bool> {
        let (old, new) = (self.within(from)?, self.within(to)?);
        if old == new {
            return Ok(self.bucket.head(old.key())?.is_some());
        }
        let target = object_store::path::Path::parse(new.key());
        let is_gcs = self.top.cloud == Cloud::Gcs;
        let copied = self.bucket.call(old.key(), TO_ITS_END, |store, path| {
            Box::pin(async move {
                let target = target?;
                if_there(match store.copy(&path, &target).await {
                    // For this cloud, object_store 0.13.2 has the two kinds of copy swapped.
                    Err(object_store::Error::AlreadyExists { .. }) if is_gcs => {
                        store.copy_if_not_exists(&path, &target).await
                    }
                    copied => copied,
                })
            })
        })?;
        if copied.is_none() {
            return Ok(false);
        }
        if self.top.cloud == Cloud::Azure {
            self.await_copy(old.key(), new.key())?;
        }
        self.remove(from).map(|()| true)
    }

    fn remove(&self, path: &str) -> Result<()> {
        self.bucket.call(self.within(path)?.key(), TO_ITS_END, |store, path| {
            async move { if_there(store.delete(&path).await).map(drop) }.boxed()
        })
    }

    fn settle(&self) -> Result<()> {
        Ok(())
    }

    fn remove_empty_folders(&self) {}
}
