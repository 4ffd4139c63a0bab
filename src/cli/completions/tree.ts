import { type Command, GLOBAL_OPTIONS, type Group, type Option } from "../command.ts";

/** What may be typed after some command words. */
export interface CompletionPoint {
  /** Such as `stowline peer add`. */
  readonly path: string;
  readonly words: readonly (readonly [word: string, summary: string])[];
  readonly options: readonly (readonly [name: string, option: Option])[];
  /** Whether its arguments include a file. */
  readonly takesFile: boolean;
}

/** The completion points of a command, and of all the commands under it. */
export function completionPointsOf(
  path: string,
  command: Command | { commands: Readonly<Record<string, Command | Group>> },
): CompletionPoint[] {
  if ("run" in command) {
    const options = Object.entries({ ...command.options, ...GLOBAL_OPTIONS });
    return [{ path, words: [], options, takesFile: command.args?.some(namesFile) ?? false }];
  }
  const children = Object.entries(command.commands);
  const words = children.map(([word, { summary }]) => [word, summary] as const);
  return [
    { path, words, options: Object.entries(GLOBAL_OPTIONS), takesFile: false },
    ...children.flatMap(([word, child]) => completionPointsOf(`${path} ${word}`, child)),
  ];
}

/** Whether a placeholder such as `FILE` stands for a path. */
export function namesFile(placeholder: string | undefined): boolean {
  return /FILE|DIR|FOLDER|PATH/.test(placeholder ?? "");
}

/** The spellings of the options that pass `test`. */
export function flagsOf({ options }: CompletionPoint, test: (option: Option) => boolean = () => true): string[] {
  return options.filter(([, option]) => test(option))
    .flatMap(([name, { short }]) => short ? [`--${name}`, `-${short}`] : [`--${name}`]);
}
