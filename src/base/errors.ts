/** What kind of failure an error is. The HTTP API and `--json` print these codes, so programs may depend on them. */
export type ErrorCode =
  | "usage"
  | "invalid_request"
  | "invalid_config"
  | "unauthorized"
  | "forbidden"
  | "not_found"
  | "method_not_allowed"
  | "conflict"
  | "idempotency_conflict"
  | "too_large"
  | "too_many_requests"
  | "timeout"
  | "refused"
  | "no_reply"
  | "store_full"
  | "unavailable"
  | "bad_key"
  | "bad_schema"
  | "locked"
  | "network"
  | "proxy"
  | "tls"
  | "backend"
  | "serialization"
  | "decryption";

/** A failure that a user can act on. The message says what failed and what to try, and holds no secret. */
export class StowlineError extends Error {
  override name = "StowlineError";

  constructor(readonly code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
  }
}

/** The codes that a `StoreError` can have. */
export type StoreErrorKind = "backend" | "not_found" | "serialization" | "decryption";

/** The one error type of every store. */
export class StoreError extends StowlineError {
  override name = "StoreError";

  constructor(readonly kind: StoreErrorKind, message: string, options?: ErrorOptions) {
    super(kind, message, options);
  }
}

/** The error for a write that the disk had no room for. */
export function diskFullError(cause: unknown): StowlineError {
  return new StowlineError("store_full", "The disk is full. Free some space, or wait for messages to leave.", {
    cause,
  });
}

/** Whether this is a `StowlineError` with one of the codes. */
export function hasCode(error: unknown, ...codes: ErrorCode[]): error is StowlineError {
  return error instanceof StowlineError && codes.includes(error.code);
}

/** The message of whatever was thrown, which need not be an `Error`. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The operating system's name for a failure, such as `ENOSPC`. */
export function errnoOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}
