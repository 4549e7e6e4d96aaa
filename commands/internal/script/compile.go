package script

import (
	"bytes"
	"crypto/sha1" //nolint:gosec // The protocol names scripts by their SHA-1.
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/ast"
	"github.com/yuin/gopher-lua/parse"
)

// These limits keep compiling short, since it cannot be interrupted. Its time
// grows with the square of the constants, and its stack with the nesting.
const (
	// MaxSource is the size of the largest script.
	MaxSource    = 1 << 20
	maxTokens    = 1 << 15
	maxFunctions = 500
	maxNesting   = 1000

	// These are about what the parser and the compiler take while they work.
	scratchPerToken    = 512
	scratchPerFunction = 20 << 10
)

// chunkName is what errors call the script.
const chunkName = "user_script"

// ErrTooLarge refuses a script of more than MaxSource bytes.
const ErrTooLarge Error = "ERR Error compiling script (new function): a script may be at most 1 MiB"

// A Digest is a SHA-1 in lower-case hexadecimal, which names a script.
type Digest [2 * sha1.Size]byte

// DigestOf returns the name of a script.
func DigestOf(source []byte) (d Digest) {
	sum := sha1.Sum(source) //nolint:gosec // See the import.
	hex.Encode(d[:], sum[:])
	return d
}

// A Script is compiled, and never changes.
type Script struct {
	SHA Digest
	// ReadOnly says that its first line has the flag no-writes.
	ReadOnly bool
	// NoCluster says that it has the flag no-cluster.
	NoCluster bool

	proto *lua.FunctionProto
	size  int // bytes that it keeps in memory
}

// Compile compiles a script. It first asks afford for the memory that this takes. Its error is an Error.
func Compile(source []byte, afford func(bytes int) bool) (*Script, error) {
	if len(source) > MaxSource {
		return nil, ErrTooLarge
	}
	s := &Script{SHA: DigestOf(source)}
	body, err := s.readShebang(source)
	if err != nil {
		return nil, err
	}
	s.proto, err = compile(body, afford)
	if err != nil {
		return nil, Error("ERR Error compiling script (new function): " + clip(describe(err), maxErrorText))
	}
	s.size = adapt(s.proto)
	return s, nil
}

// readShebang reads a first line such as "#!lua flags=no-writes", and returns what follows it.
func (s *Script) readShebang(source []byte) (body []byte, _ error) {
	source = bytes.TrimPrefix(source, []byte("\uFEFF"))
	if !bytes.HasPrefix(source, []byte("#!")) {
		return source, nil
	}
	line, _, _ := bytes.Cut(source, []byte("\n"))
	words := strings.Fields(clip(string(line), maxErrorText))
	if words[0] != "#!lua" {
		return nil, Error("ERR Unexpected engine in script shebang: " + words[0])
	}
	for _, word := range words[1:] {
		flags, ok := strings.CutPrefix(word, "flags=")
		if !ok {
			return nil, Error("ERR Unknown lua shebang option: " + word)
		}
		for flag := range strings.SplitSeq(flags, ",") {
			switch flag {
			case "no-writes":
				s.ReadOnly = true
			case "no-cluster":
				s.NoCluster = true
			case "", "allow-oom", "allow-stale", "allow-cross-slot-keys":
			default:
				return nil, Error("ERR Unexpected flag in script shebang: " + flag)
			}
		}
	}
	return source[len(line):], nil
}

func compile(source []byte, afford func(bytes int) bool) (proto *lua.FunctionProto, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the compiler failed: %v", cause)
		}
	}()
	scratch, err := measure(source)
	if err != nil {
		return nil, err
	}
	if !afford(scratch) {
		return nil, errors.New("there is no memory to compile it")
	}
	chunk, err := parse.Parse(bytes.NewReader(source), chunkName)
	if err != nil {
		return nil, err
	}
	if err := walk(reflect.ValueOf(chunk), 0); err != nil {
		return nil, err
	}
	return lua.Compile(chunk, chunkName)
}

func describe(err error) string {
	if e, ok := errors.AsType[*parse.Error](err); ok {
		if e.Pos.Line == parse.EOF {
			return fmt.Sprintf("%s: %s near '<eof>'", chunkName, e.Message)
		}
		return fmt.Sprintf("%s:%d: %s near '%s'", chunkName, e.Pos.Line, e.Message, e.Token)
	}
	if e, ok := errors.AsType[*lua.CompileError](err); ok {
		return fmt.Sprintf("%s:%d: %s", chunkName, e.Line, e.Message)
	}
	return err.Error()
}

// measure checks a script's tokens against the limits, and returns the bytes that compiling them takes.
func measure(source []byte) (scratch int, _ error) {
	scanner := parse.NewScanner(bytes.NewReader(source), chunkName)
	var lexer parse.Lexer
	functions := 0
	for tokens := 0; tokens <= maxTokens; tokens++ {
		token, err := scanner.Scan(&lexer)
		if err != nil {
			return 0, err
		}
		if token.Type == parse.EOF {
			return 2*len(source) + tokens*scratchPerToken + functions*scratchPerFunction, nil
		}
		if token.Type == parse.TFunction {
			functions++
		}
		if functions > maxFunctions {
			return 0, fmt.Errorf("a script may have at most %d functions", maxFunctions)
		}
	}
	return 0, fmt.Errorf("a script may have at most %d tokens; pass long data as arguments", maxTokens)
}

// walk checks the nesting of a syntax tree, and repairs each of its nodes.
func walk(v reflect.Value, depth int) error {
	var children []reflect.Value
	switch v.Kind() {
	case reflect.Interface:
		depth++
		children = append(children, v.Elem())
	case reflect.Pointer:
		children = append(children, v.Elem())
	case reflect.Slice:
		for i := range v.Len() {
			children = append(children, v.Index(i))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			if !v.Type().Field(i).Anonymous { // what is embedded is only the position
				children = append(children, v.Field(i))
			}
		}
	default:
	}
	if depth > maxNesting {
		return fmt.Errorf("a script may be nested at most %d levels deep", maxNesting)
	}
	for _, child := range children {
		if err := walk(child, depth); err != nil {
			return err
		}
	}
	if v.Kind() == reflect.Interface && !v.IsNil() {
		return repair(v)
	}
	return nil
}

// repair rewrites a node that gopher-lua would compile to something other than Lua means.
func repair(place reflect.Value) error {
	switch node := place.Interface().(type) {
	case *ast.NumberExpr: // it would read 010 as octal
		x, ok := parseNumber(node.Value)
		if !ok {
			return fmt.Errorf("%s:%d: malformed number near '%s'", chunkName, node.Line(), node.Value)
		}
		node.Value = strconv.FormatFloat(x, 'e', -1, 64)
	case *ast.TableExpr: // it would put the results of a last field's call in the list
		for _, field := range node.Fields {
			if field.Key != nil {
				keepOneResult(field.Value)
			}
		}
	case *ast.AssignStmt: // it would assign a before it reads a in "a, b = b, a"
		if len(node.Lhs) > 1 {
			place.Set(reflect.ValueOf(throughLocals(node)))
		}
	}
	return nil
}

func keepOneResult(e ast.Expr) {
	switch e := e.(type) {
	case *ast.FuncCallExpr:
		e.AdjustRet = true
	case *ast.Comma3Expr:
		e.AdjustRet = true
	}
}

// throughLocals turns "a, t[k] = x, y" into "do local 1, 2, 3, 4 = t, k, x, y; 1[2] = 4; a = 3 end".
func throughLocals(s *ast.AssignStmt) ast.Stmt {
	locals := at(s, &ast.LocalAssignStmt{})
	newLocal := func() ast.Expr {
		name := strconv.Itoa(len(locals.Names)) // no script can use such a name
		locals.Names = append(locals.Names, name)
		return at(s, &ast.IdentExpr{Value: name})
	}
	for _, target := range s.Lhs {
		if field, ok := target.(*ast.AttrGetExpr); ok {
			locals.Exprs = append(locals.Exprs, field.Object, field.Key)
			field.Object = newLocal()
			field.Key = newLocal()
		}
	}
	locals.Exprs = append(locals.Exprs, s.Rhs...)
	block := at(s, &ast.DoBlockStmt{Stmts: []ast.Stmt{locals}})
	for _, target := range s.Lhs {
		block.Stmts = append(block.Stmts, at(s, &ast.AssignStmt{Lhs: []ast.Expr{target}, Rhs: []ast.Expr{newLocal()}}))
	}
	slices.Reverse(block.Stmts[1:]) // Lua assigns from the right
	return block
}

// at gives a new node the lines of another.
func at[N ast.PositionHolder](other ast.PositionHolder, node N) N {
	node.SetLine(other.Line())
	node.SetLastLine(other.LastLine())
	return node
}

// adapt makes a compiled function fit for a Machine, drops its spare room, and returns its size.
func adapt(p *lua.FunctionProto) (size int) {
	p.IsVarArg &^= lua.VarArgNeedsArg // Lua 5.0's table "arg" would be made at each call, uncharged
	p.Code = slices.Clone(p.Code)
	for i, code := range p.Code {
		p.Code[i] = uint32(instruction(code).adapt())
	}
	p.DbgSourcePositions = slices.Clone(p.DbgSourcePositions)
	p.DbgLocals = nil
	p.DbgCalls = nil
	p.DbgUpvalues = nil
	size = 2048 + 16*len(p.Code) + 80*len(p.Constants)
	for _, constant := range p.Constants {
		if s, ok := constant.(lua.LString); ok {
			size += len(s)
		}
	}
	for _, inner := range p.FunctionPrototypes {
		size += adapt(inner)
	}
	return size
}
