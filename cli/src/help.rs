//! Lists the commands of `kith --help` in titled groups, which clap cannot do by itself.

use clap::Command;

/// Adds the attribute `#[command(begins_group = "Title")]` to clap's own.
pub(crate) trait BeginsGroup {
    /// Puts this command, and those after it, under a new title.
    fn begins_group(self, title: &'static str) -> Self;
}

impl BeginsGroup for Command {
    /// The title waits in `before_help`, until [`in_groups`] takes it out.
    fn begins_group(self, title: &'static str) -> Self {
        self.before_help(title)
    }
}

/// Replaces the one list of commands in the help of `root`. No command is hidden, so completions,
/// suggestions and `kith help COMMAND` work as they would without groups.
pub(crate) fn in_groups(root: Command) -> Command {
    // Building adds the `help` command.
    let mut built = root.clone();
    built.build();
    let header = built.get_styles().get_header();
    let literal = built.get_styles().get_literal();
    let width = built.get_subcommands().map(|it| it.get_name().len()).max().unwrap_or(0);
    let mut list = String::new();
    for command in built.get_subcommands() {
        if let Some(title) = command.get_before_help() {
            list += &format!("\n{header}{title}:{header:#}\n");
        }
        let about = command.get_about().cloned().unwrap_or_default();
        list += &format!("  {literal}{:width$}{literal:#}  {about}\n", command.get_name());
    }
    let template = format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n{list}\n\
         {header}Options:{header:#}\n{{options}}{{after-help}}"
    );
    root.help_template(template).mut_subcommands(|command| command.before_help(None))
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::Cli;

    fn help(arguments: &[&str]) -> String {
        in_groups(Cli::command()).try_get_matches_from(arguments).unwrap_err().to_string()
    }

    #[test]
    fn every_command_is_listed_once_and_the_everyday_ones_first() {
        let help = help(&["kith", "--help"]);
        let (_, list) = help.split_once("<COMMAND>\n\n").unwrap();
        let (list, options) = list.split_once("\nOptions:\n").unwrap();
        assert!(list.starts_with("Everyday:\n  up "), "{list}");
        assert!(options.contains("--home <DIR>") && options.contains("--version"), "{options}");

        let listed = list.lines().filter_map(|line| line.strip_prefix("  ")?.split_once("  "));
        let mut root = Cli::command();
        root.build();
        let all = root.get_subcommands().map(|it| (it.get_name(), it.get_about().unwrap()));
        assert_eq!(
            Vec::from_iter(listed.map(|(name, about)| (name, about.trim().to_owned()))),
            Vec::from_iter(all.map(|(name, about)| (name, about.to_string())))
        );
    }

    #[test]
    fn a_title_is_no_part_of_its_first_commands_help() {
        assert!(help(&["kith", "help", "up"]).starts_with("Run the daemon\n"));
    }
}
