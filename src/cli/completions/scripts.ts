// Each script holds the whole command table, so that a key press starts no process.
import { type CompletionPoint, flagsOf, namesFile } from "./tree.ts";

/** One word for bash or zsh, whatever the text holds. */
function shellWord(text: string): string {
  return /^[\w/.,:@+-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** The part that bash and zsh share: a function that describes a place, and fails if there is none. */
function placeFunction(places: readonly CompletionPoint[], wordsOf: (place: CompletionPoint) => string[]): string {
  const list = (words: string[]): string => `(${words.map(shellWord).join(" ")})`;
  const arms = places.map((place) =>
    `    ${shellWord(place.path)}) names=${list(wordsOf(place))} flags=${list(flagsOf(place))}\n` +
    `      valued=" ${flagsOf(place, ({ value }) => value !== undefined).join(" ")} "` +
    ` filed=" ${flagsOf(place, ({ value }) => namesFile(value)).join(" ")} " files=${Number(place.takesFile)} ;;`
  );
  return `_stowline_place() {\n  case $1 in\n${arms.join("\n")}\n    *) return 1 ;;\n  esac\n}`;
}

/** The completion script for bash. */
export function bashScript(places: readonly CompletionPoint[]): string {
  return `${placeFunction(places, ({ words }) => words.map(([word]) => word))}

_stowline() {
  local place=stowline names flags valued filed files word option= current=\${COMP_WORDS[COMP_CWORD]}
  _stowline_place "$place"
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    # Bash makes three words of --config=FILE.
    if [[ $option ]]; then [[ $word == = ]] || option=
    elif [[ $valued == *" $word "* ]]; then option=$word
    elif _stowline_place "$place $word"; then place+=" $word"
    fi
  done
  [[ $current != = ]] || current=
  COMPREPLY=()
  if [[ $option ]]; then
    files=0
    [[ $filed != *" $option "* ]] || files=1
  else
    [[ $current != -* ]] || names=("\${flags[@]}") files=0
    for word in "\${names[@]}"; do
      [[ $word != "$current"* ]] || COMPREPLY+=("$word")
    done
  fi
  # With no reply, this hands over to readline, which knows how to quote a file's name.
  if ((files)); then compopt -o default; fi
}
complete -F _stowline stowline`;
}

/** The completion script for zsh, which also shows each command's summary. */
export function zshScript(places: readonly CompletionPoint[]): string {
  return `#compdef stowline
${placeFunction(places, ({ words }) => words.map(([word, summary]) => `${word}:${summary}`))}

_stowline() {
  local place=stowline valued filed files word option=
  local -a names flags
  _stowline_place "$place"
  for word in "\${(@)words[2,CURRENT-1]}"; do
    if [[ -n $option ]]; then option=
    elif [[ $valued == *" $word "* ]]; then option=$word
    elif _stowline_place "$place $word"; then place+=" $word"
    fi
  done
  if [[ -n $option ]]; then [[ $filed == *" $option "* ]] && _files
  elif [[ $PREFIX == -* ]]; then compadd -a flags
  elif ((files)); then _files
  else _describe command names
  fi
}
if [[ $funcstack[1] == _stowline ]]; then _stowline "$@"; else compdef _stowline stowline; fi`;
}

function fishValueFlags(placeholder: string | undefined): string {
  if (!placeholder) return "";
  return namesFile(placeholder) ? " -rF" : " -x";
}

/** The completion script for fish. */
export function fishScript(places: readonly CompletionPoint[]): string {
  const word = (text: string): string => `'${text.replace(/['\\]/g, "\\$&")}'`;
  const rules = places.flatMap(({ path, words, options, takesFile }) =>
    [
      ...words.map(([name, summary]) => `-a ${name} -d ${word(summary)}`),
      ...options.map(([name, { short, value, help }]) =>
        `-l ${name}${short ? ` -s ${short}` : ""}${fishValueFlags(value)} -d ${word(help)}`
      ),
      ...takesFile ? ["-F"] : [],
    ].map((rule) => `complete -c stowline -n '__stowline_at ${path}' ${rule}`)
  );
  return `set -g __stowline_places ${places.map(({ path }) => word(path)).join(" ")}

function __stowline_at
    set -l place stowline
    for word in (commandline -opc)[2..]
        contains -- "$place $word" $__stowline_places; and set place "$place $word"
    end
    test "$place" = "$argv"
end

complete -c stowline -f
${rules.join("\n")}`;
}
