import { StowlineError } from "../../base/errors.ts";

/** Messages that the quota could not hold even in an empty store. Programs know this as `store_full`. */
export class NeverFitsError extends StowlineError {
  constructor(message: string) {
    super("store_full", message);
  }
}
