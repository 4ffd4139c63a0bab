/** How many letters must be added, removed, changed or swapped with a neighbour to turn one word into the other. */
export function typingDistance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, index) => index)];
  for (let i = 0; i < a.length; i++) {
    const above = rows[i]!;
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const isSwap = i > 0 && j > 0 && a[i] === b[j - 1] && a[i - 1] === b[j];
      const swapped = isSwap ? rows[i - 1]![j - 1]! + 1 : Infinity;
      const changed = above[j]! + (a[i] === b[j] ? 0 : 1);
      row.push(Math.min(above[j + 1]! + 1, row[j]! + 1, changed, swapped));
    }
    rows.push(row);
  }
  return rows[a.length]![b.length]!;
}

/**
 * The known word that this one was probably meant to be: the same but for case and punctuation, its beginning, or a
 * slip of the hand away. Undefined for a word that is simply another.
 */
export function nearMiss(word: string, known: readonly string[]): string | undefined {
  const typed = bare(word.slice(0, 64));
  const distanceTo = (candidate: string): number => typingDistance(typed, bare(candidate));
  const isNear = (candidate: string): boolean =>
    distanceTo(candidate) <= slipsAllowedIn(bare(candidate)) ||
    (typed.length >= 4 && bare(candidate).startsWith(typed));
  return known.filter(isNear).sort((a, b) => distanceTo(a) - distanceTo(b))[0];
}

function bare(word: string): string {
  return word.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");
}

function slipsAllowedIn({ length }: string): number {
  if (length < 3) return 0;
  return length < 8 ? 1 : 2;
}
