"""moto's S3 on loopback, with faults that moto lacks: refused keys, and passing errors.

python -m tests.s3_server PORT
"""

import itertools
import logging
import sys

from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug import Request, Response
from werkzeug.serving import run_simple

REFUSED_KEY, READ_ONLY_KEY, FLAKY_BUCKET = "REFUSEDKEY", "READONLYKEY", "flaky"
NO_DELETE_KEY, EXPIRED_KEY, CLOSED_FOLDER = "NODELETEKEY", "EXPIREDKEY", "closed-folder"


def refusal(status, code):
    return Response(f"<Error><Code>{code}</Code><Message>{REFUSED_KEY}</Message></Error>", status)


def main(port):
    moto, turns = DomainDispatcherApplication(create_backend_app), itertools.count()

    def serve(environ, respond):
        request = Request(environ)
        key, answer = request.headers.get("Authorization", ""), moto
        if REFUSED_KEY in key:
            answer = refusal(403, "InvalidAccessKeyId")
        elif EXPIRED_KEY in key:
            answer = refusal(400, "ExpiredToken")
        elif CLOSED_FOLDER in request.args.get("prefix", "") or (
            READ_ONLY_KEY in key and request.method not in ("GET", "HEAD")
        ):
            answer = refusal(403, "AccessDenied")
        elif NO_DELETE_KEY in key and "delete" in request.args:  # S3 lists these in a success
            error = "<Error><Key>any</Key><Code>AccessDenied</Code></Error>"
            answer = Response(f"<DeleteResult>{error}</DeleteResult>")
        elif request.path.startswith(f"/{FLAKY_BUCKET}") and next(turns) % 60 == 1:
            answer = refusal(503, "SlowDown")
        if answer is not moto:
            request.get_data()
        return answer(environ, respond)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    run_simple("127.0.0.1", port, serve, threaded=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
