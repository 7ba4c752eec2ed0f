//! Tasks, and the steps by which the keeper moves them.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use kith_identity::{AgentId, MachineId, UnixTime};
use kith_xprotocol::EventId;
use kith_xprotocol::blob::Attachment;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::content::{MAX_TEXT_LEN, check_count, check_length};
use crate::{Lease, Refusal, Roster};

const ID_DIGITS: usize = 12;
pub(crate) const MIN_ID_DIGITS: usize = 4;
const MAX_TITLE_LEN: usize = 512;
const MAX_REMARK_LEN: usize = 4096;
const MAX_NEEDS: usize = 64;

/// Names a task: twelve hex digits, from the id of the entry that added it.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(into = "String", try_from = "String")]
pub struct TaskId(u64);

impl TaskId {
    /// The ids that begin with some digits, of which there must be at least four.
    pub fn starting_with(digits: &str) -> Result<RangeInclusive<Self>, Refusal> {
        let digits = digits.trim();
        let is_valid = (MIN_ID_DIGITS..=ID_DIGITS).contains(&digits.len())
            && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        let start = u64::from_str_radix(digits, 16).ok().filter(|_| is_valid);
        let start = start.ok_or(Refusal::InvalidTaskId)?;
        let free_bits = 4 * (ID_DIGITS - digits.len());
        Ok(Self(start << free_bits)..=Self(((start + 1) << free_bits) - 1))
    }

    /// The id as a number of 48 bits.
    pub fn number(self) -> u64 {
        self.0
    }

    /// Undoes [`number`](Self::number).
    pub fn from_number(number: u64) -> Self {
        Self(number)
    }
}

impl From<EventId> for TaskId {
    fn from(id: EventId) -> Self {
        Self(id.as_bytes()[..ID_DIGITS / 2].iter().fold(0, |all, byte| all << 8 | u64::from(*byte)))
    }
}

impl FromStr for TaskId {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let (first, last) = Self::starting_with(text)?.into_inner();
        (first == last).then_some(first).ok_or(Refusal::InvalidTaskId)
    }
}

impl TryFrom<String> for TaskId {
    type Error = Refusal;

    fn try_from(text: String) -> Result<Self, Refusal> {
        text.parse()
    }
}

impl From<TaskId> for String {
    fn from(id: TaskId) -> Self {
        id.to_string()
    }
}

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:0ID_DIGITS$x}", self.0)
    }
}

/// What is to be done. It never changes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewTask {
    /// The task, in a line.
    pub title: String,
    /// Whatever else its worker needs to know.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub details: Option<String>,
    /// The tasks that must be completed before this one can be claimed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub needs: Vec<TaskId>,
}

impl NewTask {
    pub(crate) fn check(&self) -> Result<(), Refusal> {
        check_length(self.title.trim(), 1..=MAX_TITLE_LEN, "title")?;
        check_length(self.details.as_deref().unwrap_or_default(), 0..=MAX_TEXT_LEN, "details")?;
        check_count(self.needs.len(), MAX_NEEDS, "needs")
    }
}

/// How a task stands. These are the states of a task in A2A.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TaskState {
    /// Nobody has it.
    #[default]
    Submitted,
    /// A member has claimed it.
    Working,
    /// Its holder has asked a question. The lease does not run until there is an answer.
    InputRequired,
    /// Its holder has done it.
    Completed,
    /// Its holder could not do it.
    Failed,
    /// It is no longer wanted.
    Canceled,
}

impl TaskState {
    /// The state as it is written.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Submitted => "submitted",
            Self::Working => "working",
            Self::InputRequired => "input_required",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::Canceled => "canceled",
        }
    }

    /// Whether the task can change no more.
    pub fn is_over(self) -> bool {
        matches!(self, Self::Completed | Self::Failed | Self::Canceled)
    }
}

impl fmt::Display for TaskState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// What a member has said about a task. It is data: never run it, or render it as markup.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remark {
    /// The member.
    pub by: AgentId,
    /// Its words.
    pub text: String,
}

/// A file in a task's result.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct TaskFile {
    /// The event that announced it, by which it is fetched and read.
    pub id: EventId,
    /// What its sender calls it. It is data: never use it as a path.
    pub name: String,
    /// Bytes in the file.
    pub size: u64,
}

/// All that the keeper has decided about a task.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// Counts the decisions. Of two, the higher holds.
    pub version: u32,
    /// How the task stands.
    pub state: TaskState,
    /// The last claim. It is live only while the task is `working` or `input_required`.
    pub lease: Option<Lease>,
    /// The last report of progress.
    pub progress: Option<Remark>,
    /// The last question that a holder asked.
    pub question: Option<Remark>,
    /// The answer to that question.
    pub answer: Option<Remark>,
    /// The result, or why the task failed or was cancelled.
    pub result: Option<Remark>,
    /// The files of the result.
    pub files: Vec<TaskFile>,
}

impl Status {
    /// The member that has the task, or that had it when it ended.
    pub fn holder(&self) -> Option<AgentId> {
        self.lease.map(|lease| lease.holder).filter(|_| self.state != TaskState::Submitted)
    }

    /// When the task is freed, unless its lease is renewed.
    pub fn lapses_at(&self) -> Option<UnixTime> {
        self.lease.filter(|_| self.state == TaskState::Working).map(|lease| lease.until())
    }

    /// Frees the task if its lease has run out, or its holder may write no more.
    pub fn lapse(&mut self, roster: &Roster, now: UnixTime) {
        let has_lapsed = match (self.state, self.lease) {
            (TaskState::Working, Some(lease)) => !lease.is_live(roster, now),
            (TaskState::InputRequired, Some(lease)) => !roster.can_write(lease.holder),
            _ => false,
        };
        if has_lapsed {
            self.state = TaskState::Submitted;
        }
    }
}

/// What a member asks the keeper to do to a task.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Step {
    /// Takes the task for this long. Its holder may do so again, to change the length.
    Claim { lease: Duration },
    /// Renews the lease, and perhaps says how far the work has come.
    Progress { text: Option<String> },
    /// Asks for input.
    Ask { text: String },
    /// Gives that input, which starts the lease again. Any member may.
    Answer { text: String },
    /// Completes the task.
    Finish { text: Option<String>, files: Vec<TaskFile> },
    /// Ends the task as one that cannot be done.
    Fail { text: Option<String> },
    /// Gives the task back, for another to claim.
    Release,
    /// Ends the task as one that is not wanted. Its author, its holder or an admin may.
    Cancel { text: Option<String> },
}

impl Step {
    /// The most files in a task's result.
    pub const MAX_FILES: usize = 64;

    /// What the member says with this step, if anything.
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Claim { .. } | Self::Release => None,
            Self::Ask { text } | Self::Answer { text } => Some(text),
            Self::Progress { text }
            | Self::Finish { text, .. }
            | Self::Fail { text }
            | Self::Cancel { text } => text.as_deref(),
        }
    }

    /// Refuses a step that is too large.
    pub fn check(&self) -> Result<(), Refusal> {
        let lengths = match self {
            Self::Finish { files, .. } => {
                check_count(files.len(), Self::MAX_FILES, "files")?;
                let is_named = |it: &TaskFile| Attachment::check_label(&it.name).is_ok();
                files.iter().all(is_named).then_some(()).ok_or(Refusal::InvalidEntry)?;
                0..=MAX_TEXT_LEN
            }
            Self::Ask { .. } | Self::Answer { .. } => 1..=MAX_REMARK_LEN,
            _ => 0..=MAX_REMARK_LEN,
        };
        check_length(self.text().unwrap_or_default(), lengths, "text")
    }
}

/// A task on a board.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Task {
    /// The task's id.
    pub id: TaskId,
    /// The member that added it.
    pub author: AgentId,
    /// The machine that it came from, which is unknown if another member passed it on.
    pub machine: MachineId,
    /// When it was added, by its author's clock.
    pub added_at: UnixTime,
    /// What is to be done.
    pub spec: NewTask,
    /// Those of its needs that are not completed.
    pub waits_for: Vec<TaskId>,
    /// How it stands.
    pub status: Status,
}

impl Task {
    /// The status after a member's step, if the member may take it. A step that repeats the one
    /// that ended the task gives the same status, so a member that got no answer can ask again.
    pub fn after(
        &self,
        by: AgentId,
        step: &Step,
        roster: &Roster,
        now: UnixTime,
    ) -> Result<Status, Refusal> {
        step.check()?;
        let mut status = self.status.clone();
        status.lapse(roster, now);
        let remark = step.text().map(|text| Remark { by, text: text.to_owned() });
        let is_holder = status.holder() == Some(by);
        let state = match step {
            Step::Claim { .. } | Step::Answer { .. } => TaskState::Working,
            Step::Progress { .. } => status.state,
            Step::Ask { .. } => TaskState::InputRequired,
            Step::Finish { .. } => TaskState::Completed,
            Step::Fail { .. } => TaskState::Failed,
            Step::Release => TaskState::Submitted,
            Step::Cancel { .. } => TaskState::Canceled,
        };
        if status.state.is_over() {
            let is_repeat = is_holder && status.state == state && status.result == remark;
            return match step {
                Step::Finish { .. } | Step::Fail { .. } if is_repeat => Ok(status),
                _ => Err(Refusal::TaskOver(status.state)),
            };
        }
        self.check_right(&status, by, step, roster)?;

        status.lease = status.lease.map(|lease| lease.renewed(now));
        match step {
            Step::Claim { lease } => status.lease = Some(Lease::new(by, *lease, now)?),
            Step::Progress { .. } => status.progress = remark.or(status.progress),
            Step::Ask { .. } => {
                status.question = remark;
                status.answer = None;
            }
            Step::Answer { .. } => status.answer = remark,
            Step::Finish { files, .. } => {
                status.result = remark;
                status.files = files.clone();
            }
            Step::Fail { .. } => status.result = remark,
            Step::Cancel { .. } => {
                status.lease.take_if(|_| status.state == TaskState::Submitted);
                status.result = remark;
            }
            Step::Release => status.lease = None,
        }
        Ok(Status { state, version: status.version.saturating_add(1), ..status })
    }

    fn check_right(
        &self,
        status: &Status,
        by: AgentId,
        step: &Step,
        roster: &Roster,
    ) -> Result<(), Refusal> {
        let held_by = |holder| match roster.member(holder) {
            Some(member) => Refusal::HeldBy(member.name.clone()),
            None => Refusal::NotHolder,
        };
        match (step, status.holder()) {
            _ if !roster.can_write(by) => Err(Refusal::ReadOnly),
            (Step::Answer { .. }, _) => match status.state {
                TaskState::InputRequired => Ok(()),
                _ => Err(Refusal::NoQuestion),
            },
            (_, Some(holder)) if holder == by => Ok(()),
            (Step::Cancel { .. }, _) if by == self.author || roster.is_admin(by) => Ok(()),
            (Step::Cancel { .. }, _) => Err(Refusal::CannotCancel),
            (Step::Release, Some(_)) if roster.is_admin(by) => Ok(()),
            (_, Some(holder)) => Err(held_by(holder)),
            (Step::Claim { .. }, None) => {
                self.waits_for.first().map_or(Ok(()), |need| Err(Refusal::Waiting(*need)))
            }
            (_, None) if status.lease.is_some_and(|lease| lease.holder == by) => {
                Err(Refusal::LeaseLapsed)
            }
            (_, None) => Err(Refusal::NotHolder),
        }
    }
}
