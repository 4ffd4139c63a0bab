import type { Socket } from "node:net";

/**
 * Waits until `check`, called on each `event`, returns a value. Rejects when it throws, or when the socket fails or
 * closes, so destroying the socket is how a wait is cancelled.
 */
export function waitOn<T>(socket: Socket, event: string, check: () => T | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    const onEvent = (): void => {
      try {
        const result = check();
        if (result === undefined) return;
        stopListening();
        resolve(result);
      } catch (error) {
        onError(error);
      }
    };
    const onError = (error: unknown): void => {
      stopListening();
      reject(error);
    };
    const onClose = (): void => onError(Object.assign(new Error("the connection was closed"), { code: "ECONNRESET" }));
    const stopListening = (): void => {
      socket.off(event, onEvent).off("error", onError).off("end", onClose).off("close", onClose);
    };
    if (socket.destroyed) onClose();
    else socket.on(event, onEvent).on("error", onError).on("end", onClose).on("close", onClose);
  });
}
