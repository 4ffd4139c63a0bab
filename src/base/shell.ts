/** One word for sh, bash or zsh, whatever the text holds. */
export function shellWord(text: string): string {
  return /^[\w/.,:@+-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
