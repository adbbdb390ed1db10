//! Reading files on a cluster's executors.
//!
//! Only the client lists. It hands the executors a `roster` of the files and the record of its
//! survey, by which they take their shares in that survey and then open the same `table`.

mod roster;
mod table;

use std::ops::Range;
use std::sync::Arc;

use arrowmill_core::{Crew, SourceContext, Token};
use arrowmill_formats::{
    Error, FileSet, Helpers, Member, ReadOptions, Result, Survey, SurveyRecord,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub(super) use self::roster::Roster;
pub(super) use self::table::Reopened;
use self::table::Shared;
use super::read::{Listed, Metered};
use super::{FileSourceOptions, Location, follow};

/// All that an executor needs in order to come to the client's view of some files.
#[derive(Serialize, Deserialize)]
pub(super) struct Handout {
    id: String,
    files: Arc<Roster>,
    record: SurveyRecord,
}

/// What [`reopen`] looks at in a table's description.
#[derive(Serialize, Deserialize)]
pub(super) struct Description<H> {
    /// There is none for a step without files.
    pub(super) handout: Option<H>,
}

/// Refuses what only the client could read.
pub(super) fn check(location: &Location, options: &FileSourceOptions) -> Result<()> {
    if follow::is_pipe(location) {
        return Err(Error::invalid(
            "a cluster cannot read standard input, a pipe or a device, which only this process has",
        )
        .with_help(
            "Save it to a file on storage that all machines share, or run the job with \
             `arrowmill run`.",
        ));
    }
    if options.follow {
        return Err(Error::invalid("a cluster cannot `follow` files, since such a job never ends")
            .with_help("Run it with `arrowmill run`, or use `incremental=true` on a schedule.")
            .under("follow"));
    }
    Ok(())
}

/// Surveys the files of `roster`, and leaves to the `crew` all that is more than a sample. It blocks.
pub(super) fn lead(
    crew: &Crew,
    roster: Roster,
    members: Vec<Member>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<(FileSet, Handout)> {
    let (id, files) = (Uuid::new_v4().to_string(), Arc::new(roster));
    let handout = move |record| Handout { id: id.clone(), files: Arc::clone(&files), record };
    let (errand, owned) = (handout.clone(), crew.clone());
    let helpers = Helpers::new(crew.slots(), move |record, shares| {
        let shares = shares.iter().map(Token::new).collect::<Result<_>>()?;
        let answers = owned.share(Token::new(&errand(record.clone()))?, shares);
        futures::executor::block_on(answers)?.iter().map(Token::get).collect()
    });
    let (dataset, record) = SurveyRecord::lead(members, options, survey, helpers)?;
    Ok((dataset, handout(record)))
}

/// Makes one share of a pass that [`lead`] asked for. It blocks.
pub(super) fn assist(
    errand: Handout,
    share: Range<usize>,
    location: &Location,
    options: &ReadOptions,
    context: &SourceContext,
) -> Result<Token> {
    let tie = |Listed { input, depth, .. }| Member {
        input: Arc::new(Metered::new(input, context)),
        depth,
    };
    let members = errand.files.listed(location, context)?.into_iter().map(tie).collect();
    Token::new(&errand.record.assist(share, members, options, context.survey())?)
}

/// The files that an executor opened last, and the id of their handout.
#[derive(Default)]
struct Kept(Mutex<Option<(String, Arc<Shared>)>>);

/// The described files, if there are any. The first task to ask opens them, and the others wait.
pub(super) async fn reopen(
    description: &Token,
    location: &Location,
    options: &ReadOptions,
    context: &SourceContext,
) -> Result<Option<Reopened>> {
    #[derive(Deserialize)]
    struct Head {
        id: String,
    }
    let Description { handout: Some(Head { id }) } = description.get()? else { return Ok(None) };
    let kept = context.kept::<Kept>();
    let known = move |kept: &Option<(String, Arc<Shared>)>| {
        kept.as_ref().filter(|(known, _)| *known == id).map(|(_, shared)| Arc::clone(shared))
    };
    if let Some(shared) = kept.0.try_lock().and_then(|kept| known(&kept)) {
        return Ok(Some(Reopened::new(shared, context)));
    }
    let (description, location) = (description.clone(), location.clone());
    let (options, owned) = (options.clone(), context.clone());
    let open = move || {
        let mut kept = kept.0.lock();
        if let Some(shared) = known(&kept) {
            return Ok(Some(shared));
        }
        let Description { handout: Some(Handout { id, files, record }) } = description.get()?
        else {
            return Ok(None);
        };
        let listed = files.listed(&location, &owned)?;
        let shared = Arc::new(Shared::replay(listed, record, &options, owned.survey())?);
        *kept = Some((id, Arc::clone(&shared)));
        Ok(Some(shared))
    };
    Ok(context.blocking(open).await?.map(|shared| Reopened::new(shared, context)))
}
