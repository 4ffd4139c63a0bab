/** Wrong usage ends the script with 2. */
export function refuse(problem: string): never {
  console.error(`${problem} --help lists the options.`);
  Deno.exit(2);
}

export function wholeNumber(flag: string, text: string, least: number, most: number): number {
  const value = /^\d+$/.test(text) ? Number(text) : NaN;
  return value >= least && value <= most ? value : refuse(`--${flag} takes a whole number from ${least} to ${most}.`);
}
