//! The user's own statements, which must not end the transaction that they run in.

use arrowmill_formats::{Error, Result};

use super::connect::{Session, get};

/// Runs the SQL of `option`, which is `before` or `after`, in the open transaction.
pub(super) async fn run(session: &Session, option: &str, list: &[String]) -> Result<()> {
    for sql in list {
        let ours = transaction(session).await?;
        session.run(sql).await.map_err(|error| error.under(option))?;
        // What the guard reads as quoted, a session with other escapes may not.
        if transaction(session).await? != ours {
            return Err(Error::failed(format!("`{option}` ended the load's transaction"))
                .with_help("What came before it may be committed. Take out the COMMIT or ROLLBACK.")
                .under(option));
        }
    }
    Ok(())
}

async fn transaction(session: &Session) -> Result<Option<i64>> {
    let rows = session.query("SELECT txid_current()", &[]).await?;
    rows.first().map(|row| get(row, 0)).transpose()
}
