package remote

import (
	"context"
)

// A keyLink is a link to whichever node serves one key. It has one request under way at a time.
// It keeps that until the answer begins, so that a request which a cluster turns away can go elsewhere.
type keyLink struct {
	*link
	server  Server
	key     string
	at      hop // After an ASK it stays at that node, as the key does.
	request []byte
	ctx     context.Context // This is the request's, and also bounds its further tries.
}

func (s Server) keyLink(key string) keyLink {
	return keyLink{server: s, key: key, at: hop{address: s.owner(key)}}
}

// post sends a request, which must stay unchanged until firstReply has returned. It may hold
// more than one command, if those after the first do no harm where the first is turned away.
func (k *keyLink) post(ctx context.Context, request []byte) error {
	k.request = request
	k.ctx = ctx
	return k.deliver(ctx, &journey{Server: k.server})
}

func (k *keyLink) deliver(ctx context.Context, j *journey) error {
	if k.link != nil && k.closedWhileIdle() {
		k.close()
	}
	for k.link == nil {
		var err error
		k.link, err = k.node().link(ctx)
		if err != nil && !k.reroute(ctx, j, err, true) {
			return err
		}
	}
	if k.at.asking {
		if err := k.call("ASKING"); err != nil {
			return err
		}
	}
	return k.send(k.request)
}

// firstReply returns the first line of the answer to the request, or the error that it is.
func (k *keyLink) firstReply() ([]byte, error) {
	ctx := k.ctx
	j := journey{Server: k.server}
	for {
		line, err := k.reply()
		if err == nil || !k.reroute(ctx, &j, err, false) {
			return line, err
		}
		if err := k.deliver(ctx, &j); err != nil {
			return nil, err
		}
	}
}

// reroute chooses the next node to try after err, and reports whether there is one.
func (k *keyLink) reroute(ctx context.Context, j *journey, err error, unsent bool) bool {
	next, again := j.again(k.at, err, unsent)
	if !again || j.pause(ctx) != nil {
		return false
	}
	k.close()
	k.at = hop{address: k.server.owner(k.key)}
	if next != nil {
		k.at = *next
	}
	return true
}

// node returns the node that the link leads to.
func (k *keyLink) node() Server { return k.server.node(k.at.address) }

func (k *keyLink) close() {
	if k.link != nil {
		_ = k.Close()
		k.link = nil
	}
}
