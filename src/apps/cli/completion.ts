import { Argument, type Command } from "commander";
import { emit } from "./output.js";

/** Each script calls the program, so it never goes stale. With no candidates the shell offers files. */
const scripts = {
  bash: `_voltmesh() {
  local IFS=$'\\n'
  COMPREPLY=($(voltmesh __complete -- "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null))
}
complete -o default -F _voltmesh voltmesh
`,
  zsh: `#compdef voltmesh
_voltmesh() {
  local -a found
  found=(\${(f)"$(voltmesh __complete -- "\${(@)words[2,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -a found; else _files; fi
}
compdef _voltmesh voltmesh
`,
  fish: `complete -c voltmesh -a '(voltmesh __complete -- (commandline -opc)[2..] (commandline -ct | string collect --allow-empty) 2>/dev/null)'
`,
};

export function addCompletionCommand(program: Command): void {
  program
    .command("completion")
    .description("print a script that lets your shell complete commands and flags")
    .addArgument(new Argument("<shell>").choices(Object.keys(scripts)))
    .action((shell: keyof typeof scripts) => emit(scripts[shell]));

  program
    .command("__complete", { hidden: true })
    .argument("[words...]")
    .action(async (words: string[]) => {
      for (const word of candidates(program, words)) await emit(`${word}\n`);
    });
}

/** The completions of the last word, which is the one being typed. */
function candidates(program: Command, words: readonly string[]): string[] {
  const typed = words.at(-1) ?? "";
  const before = words.slice(0, -1);
  let command = program;
  for (const word of before) command = command.commands.find((each) => each.name() === word) ?? command;
  const help = command.createHelp();
  const options = [...help.visibleOptions(command), ...help.visibleGlobalOptions(command)];
  const last = options.find(({ long, short }) => before.length > 0 && [long, short].includes(before.at(-1)));
  const all = last?.required
    ? (last.argChoices ?? [])
    : typed.startsWith("-")
      ? options.flatMap(({ long }) => long ?? [])
      : [
          ...help.visibleCommands(command).map((each) => each.name()),
          ...(command.registeredArguments[0]?.argChoices ?? []),
        ];
  return all.filter((word) => word.startsWith(typed));
}
