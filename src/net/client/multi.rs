//! What comes between `MULTI` and `EXEC`. There are no transactions, so it is refused, or run as a plain batch.

use super::allowance::Allowance;
use super::command::Command;
use super::reply::Reply;
use crate::key::Bytes;
use crate::net::Multi;
use crate::peer::QueryError;

const MAX_BATCH_LEN: usize = 64 << 20;

pub(super) type Request = Vec<Bytes>;

pub(super) enum Batch {
    /// `MULTI` itself was refused.
    Refused,
    /// One of its commands was.
    Spoilt,
    /// As they came, since a pattern is far larger once it is parsed.
    Queued { requests: Vec<Request>, bytes: usize },
}

impl Batch {
    /// With the reply to `MULTI`.
    pub(super) fn begin(multi: Multi) -> (Self, Reply) {
        match multi {
            Multi::Batch => (Self::Queued { requests: Vec::new(), bytes: 0 }, Reply::OK),
            Multi::Refuse => (
                Self::Refused,
                Reply::error(
                    "MULTI is not supported: pgrid has no transactions. Use a pipeline without one, or start the node \
                     with --multi batch to run the commands in order, but not atomically",
                ),
            ),
        }
    }

    /// About how much memory it holds.
    pub(super) fn bytes(&self) -> usize {
        if let Self::Queued { bytes, .. } = self { *bytes } else { 0 }
    }

    /// Takes a `request`, which has been parsed as `command`.
    pub(super) async fn add(&mut self, command: Command, request: Request, allowance: &Allowance) -> Reply {
        let len = size_of::<Request>()
            + request.capacity() * size_of::<Bytes>()
            + request.iter().map(|argument| argument.len()).sum::<usize>();
        let refusal = match (&mut *self, command) {
            (Self::Refused, _) => {
                return Reply::error(
                    "not done, since it follows a MULTI, which is not supported; send DISCARD to go on",
                );
            }
            (_, Command::Multi) => return Reply::error("MULTI calls can not be nested"),
            (_, Command::Refused(refusal)) => refusal,
            (Self::Spoilt, _) => return Reply::Simple("QUEUED"),
            (Self::Queued { bytes, .. }, _) if *bytes + len > MAX_BATCH_LEN => {
                Reply::error(format!("the batch is larger than the limit of {MAX_BATCH_LEN} bytes"))
            }
            (Self::Queued { requests, bytes }, _) => {
                *bytes += len;
                requests.push(request);
                match allowance.extend_to(*bytes).await {
                    Ok(()) => return Reply::Simple("QUEUED"),
                    Err(_) => QueryError::Busy.into(),
                }
            }
        };
        self.spoil();
        refusal
    }

    pub(super) fn spoil(&mut self) {
        if let Self::Queued { .. } = self {
            *self = Self::Spoilt;
        }
    }

    /// What `EXEC` is to run, or its reply.
    pub(super) fn into_requests(self) -> Result<Vec<Request>, Reply> {
        match self {
            Self::Queued { requests, .. } => Ok(requests),
            _ => Err(Reply::Error("EXECABORT Transaction discarded because of previous errors.".into())),
        }
    }
}
