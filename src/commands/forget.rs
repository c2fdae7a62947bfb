//! `forget` and `compact`: the commands that rewrite snapshots.

use std::{
    ffi::OsString,
    io,
    os::unix::ffi::OsStringExt,
    path::{self, Path, PathBuf},
};

use clap::Args;
use lookback_core::{Client, Code, Counter, Error, Forgotten, Result, Target, text};
use serde::Serialize;

use crate::arguments::{target_or_all, target_or_sole};
use crate::confirm::confirm;
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::say;
use crate::progress;

/// Erase paths from every snapshot on every provider, for good. The snapshots keep their ids
#[derive(Args)]
#[command(after_help = "\
If it is interrupted, or a provider is away, run it again.

Examples:
  lookback forget taxes/passport.pdf --dry-run
  lookback forget ~/Documents/diary --yes --exclude")]
pub(crate) struct Forget {
    /// Each from the snapshots' root; or, as on the machine that was backed up, in full or
    /// starting with ./
    #[arg(required = true)]
    paths: Vec<OsString>,
    /// Only say what would be erased
    #[arg(long)]
    dry_run: bool,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    /// Also leave the paths out of future backups
    #[arg(long)]
    exclude: bool,
    /// Only this provider [default: all]
    #[arg(long, value_name = "TARGET")]
    from: Option<PathBuf>,
    /// Only this folder's snapshots [default: all]
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
}

/// What one round over the providers does.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    /// It only finds out what would be erased.
    Preview,
    Erase,
}

/// The paths to forget, and the providers at which to forget them.
struct Job<'a> {
    client: &'a Client,
    targets: Vec<Target>,
    paths: Vec<Vec<u8>>,
    source: Option<&'a str>,
}

/// How one pass went at one provider.
struct Answer {
    target: Target,
    result: Result<Forgotten>,
}

impl Forget {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let paths = self
            .paths
            .iter()
            .map(expand_dot)
            .collect::<io::Result<_>>()?;
        let job = Job {
            client: &client,
            targets: target_or_all(&client, self.from.as_deref())?,
            paths,
            source: self.source.as_deref(),
        };
        // Also with --yes: a mistyped path or source must fail before anything has changed.
        let preview = job.run(context, Pass::Preview)?;
        if self.dry_run {
            return report(context, &preview, Pass::Preview);
        }
        if !self.yes {
            for line in describe(&preview, Pass::Preview) {
                eprintln!("{line}");
            }
            confirm("Erase this for good? It cannot be undone.")?;
        }
        self.offer_excludes(&job)?;
        let erased = job.run(context, Pass::Erase);
        // The caches are cleared even if the erasing has failed.
        client.clear_caches()?;
        report(context, &erased?, Pass::Erase)
    }

    /// Offers to leave the paths out of future backups. This comes before anything is erased, so
    /// that a running agent does not bring them back meanwhile.
    fn offer_excludes(&self, job: &Job) -> Result<()> {
        let client = job.client;
        for (folder, pattern) in client.excludes_to_forget(&job.paths, job.source)? {
            let shown = text::escape_path(&folder.path);
            if self.wants_exclude(&pattern, &shown) {
                tracing::info!("{pattern} is left out of {shown} from now on");
                client
                    .update_folder(&folder.path, |folder| folder.exclude_patterns.push(pattern))?;
            } else {
                tracing::warn!(
                    "{pattern} is still in {shown}, and the next backup saves it again; delete \
                     it, or add --exclude"
                );
            }
        }
        Ok(())
    }

    fn wants_exclude(&self, pattern: &str, folder: &str) -> bool {
        if self.exclude {
            return true;
        }
        // --yes agrees to the erasing, and not to a change of the settings.
        if self.yes {
            return false;
        }
        confirm(&format!(
            "Leave {pattern} out of future backups of {folder}?"
        ))
        .is_ok()
    }
}

/// Makes a path that starts with `./` absolute: `./notes.txt` is the file in the working folder,
/// not the one of that name at the top of the snapshots.
fn expand_dot(typed: &OsString) -> io::Result<Vec<u8>> {
    let expanded = if Path::new(typed).starts_with(".") {
        path::absolute(typed)?.into_os_string()
    } else {
        typed.clone()
    };
    Ok(expanded.into_vec())
}

impl Job<'_> {
    /// Makes one pass at every provider. The failure of one provider is an error only if there is
    /// no other.
    fn run(&self, context: &Context, pass: Pass) -> Result<Vec<Answer>> {
        let dry_run = pass == Pass::Preview;
        let monitor = &context.monitor;
        let mut answers = Vec::new();
        progress::show("Rewriting", monitor, context.quiet || dry_run, || {
            for target in &self.targets {
                let result = self
                    .client
                    .forget(target, &self.paths, self.source, dry_run, monitor);
                answers.push(Answer {
                    target: target.clone(),
                    result,
                });
            }
        });
        if let Some(path) = path_outside_all_backups(&answers) {
            return Code::NotFound.fail(format!(
                "{path} is in no folder that was backed up; name it as `lookback find` shows it"
            ));
        }
        if let [only] = &answers[..]
            && let Err(error) = &only.result
        {
            return Err(error
                .clone()
                .about(format!("not erased at {}", only.target)));
        }
        Ok(answers)
    }
}

/// The first path of which every provider says that it lies in no folder that was backed up.
fn path_outside_all_backups(answers: &[Answer]) -> Option<&String> {
    let is_outside = |answer: &Answer, path: &String| match &answer.result {
        Ok(found) => found.outside.contains(path),
        Err(_) => false,
    };
    let first = answers.first()?.result.as_ref().ok()?;
    first
        .outside
        .iter()
        .find(|path| answers.iter().all(|answer| is_outside(answer, path)))
}

#[derive(Serialize)]
struct ForgetReply<'a> {
    dry_run: bool,
    providers: Vec<AnswerSummary<'a>>,
}

#[derive(Serialize)]
struct AnswerSummary<'a> {
    #[serde(flatten)]
    detail: AnswerDetail<'a>,
    provider: String,
    erased: bool,
}

#[derive(Serialize)]
#[serde(untagged)]
enum AnswerDetail<'a> {
    Found(&'a Forgotten),
    Failed(&'a Error),
}

impl Answer {
    fn summary(&self, pass: Pass) -> AnswerSummary<'_> {
        let detail = match &self.result {
            Ok(found) => AnswerDetail::Found(found),
            Err(error) => AnswerDetail::Failed(error),
        };
        AnswerSummary {
            detail,
            provider: self.target.to_string(),
            erased: pass == Pass::Erase && self.result.is_ok(),
        }
    }

    /// One line that sums up the answer.
    fn headline(&self, pass: Pass) -> String {
        let target = &self.target;
        let count = self.result.as_ref().map(|found| found.snapshots.len());
        let snapshots = |count: usize| text::count(count as u64, "snapshot");
        match (pass, count) {
            (Pass::Preview, Err(error)) => format!("{target}: NOT SEARCHED: {error}"),
            (Pass::Preview, Ok(0)) => format!(
                "{target}: in no snapshot. What expired snapshots have left behind would be \
                 erased."
            ),
            (Pass::Preview, Ok(count)) => {
                format!("{target}: would erase from {}", snapshots(count))
            }
            (Pass::Erase, Err(error)) => format!("{target}: NOT ERASED: {error}"),
            (Pass::Erase, Ok(0)) => {
                format!("{target}: in no snapshot, and nothing is left of expired ones.")
            }
            (Pass::Erase, Ok(count)) => format!("{target}: erased from {}", snapshots(count)),
        }
    }
}

/// Prints the answers as the command's result.
fn report(context: &Context, answers: &[Answer], pass: Pass) -> Outcome {
    let reply = ForgetReply {
        dry_run: pass == Pass::Preview,
        providers: answers.iter().map(|answer| answer.summary(pass)).collect(),
    };
    context.print(reply, || {
        for line in describe(answers, pass) {
            say!("{line}")?;
        }
        Ok(())
    })?;
    let successes = answers.iter().map(|answer| answer.result.is_ok());
    Ok(Exit::of_many(successes))
}

/// The answers as lines for a person to read.
fn describe(answers: &[Answer], pass: Pass) -> Vec<String> {
    let mut lines = Vec::new();
    for answer in answers {
        lines.push(answer.headline(pass));
        let Ok(found) = &answer.result else {
            continue;
        };
        for (folder, path) in &found.paths {
            let slash = if folder.is_empty() { "" } else { "/" };
            lines.push(format!("  {folder}{slash}{path}"));
        }
        for path in &found.same_content {
            lines.push(format!(
                "  the same content, or part of it, stays in {path}"
            ));
        }
        for id in &found.documents {
            lines.push(format!(
                "  not searched: {id}; `lookback delete` removes that document"
            ));
        }
    }
    lines
}

/// Free at once all that deleted and expired snapshots have left in shared packs. Backups do so
/// gradually
#[derive(Args)]
#[command(after_help = "\
It downloads and uploads what is still needed of those packs. Files that are open in a mount must \
be opened again.")]
pub(crate) struct Compact {
    /// Where [default: the only provider]
    #[arg(long, value_name = "TARGET")]
    from: Option<PathBuf>,
}

#[derive(Serialize)]
struct CompactReply {
    uploaded_bytes: u64,
}

impl Compact {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let monitor = &context.monitor;
        let target = target_or_sole(&client, self.from.as_deref())?;
        // Forgetting no path at all still erases what no snapshot needs.
        let dry_run = false;
        progress::show("Rewriting", monitor, context.quiet, || {
            client.forget(&target, &[], None, dry_run, monitor)
        })?;
        let uploaded_bytes = monitor.get(Counter::UploadedBytes);
        context.print(CompactReply { uploaded_bytes }, || {
            let sent = text::size(uploaded_bytes);
            say!("{target} now holds only what its snapshots need. Sent {sent}.")
        })
    }
}
