import store from "../../migrations/0001_store.sql" with { type: "text" };
import messages from "../../migrations/0002_messages.sql" with { type: "text" };
import administration from "../../migrations/0003_administration.sql" with { type: "text" };

export interface Migration {
  readonly name: string;
  readonly script: string;
}

/** Every file in migrations/, in order. A released one is never edited. */
export const MIGRATIONS: readonly Migration[] = [
  { name: "0001_store.sql", script: store },
  { name: "0002_messages.sql", script: messages },
  { name: "0003_administration.sql", script: administration },
];
